problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = diff(where(x < 0.5, 0.1, 0.3)*u_x, x)
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
