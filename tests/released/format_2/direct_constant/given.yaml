problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  unknowns:
    k: {guess: 0.3, bounds: [0, 5]}
  observations: ../sensors.csv
  equations:
    - u_t = k*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
