problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t + u^2 = 0.1*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
