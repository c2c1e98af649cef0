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
  monitor:
    mass: u
  exact:
    u: sin(pi*x)*exp(-0.1*pi^2*t)
model: {degree: 4, intervals: 5, stages: 2, tolerance: 0.001, weights: {equation: 2, observations: 5}}
