problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 1]
  equations:
    - u_t = 0.05*laplace(u)
  initial:
    u: sin(pi*x)*sin(pi*y)
  boundary:
    all: u = 0
model: {stages: 2, degree: 3, intervals: 2, tolerance: 1.0e-1, time_budget: 10000}
