problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  unknowns:
    k(x): {guess: 0.2, cells: 2}
  observations: ../sensors.csv
  equations:
    - u_t = k*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {network: dgm, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, steps: 20}
data: {points: 32}
