problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  equations:
    - u_xx + exp(u) = 0
  boundary:
    all: u = 0
  monitor:
    middle: at(u, 0.5)
model: {degree: 4, tolerance: 1.0e-3, time_budget: 10000}
