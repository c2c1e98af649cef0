problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  tables:
    air(t): ../air.csv
  equations:
    - u_t = 0.1*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: -0.1*u_n = u - air
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
