problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t + 0.1*u_xx = 0
  terminal:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
