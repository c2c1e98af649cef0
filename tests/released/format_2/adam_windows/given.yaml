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
model: {network: mlp, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, optimizer: adam, windows: 2, steps: 20}
data: {points: 32}
