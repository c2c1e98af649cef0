problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  vary:
    k: [0.05, 0.2]
  equations:
    - u_t = k*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {stages: 2, degree: 3, intervals: 3, tolerance: 3.0e-2, time_budget: 10000}
