problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  vary:
    k: [0.05, 0.2]
  equations:
    - u_t = k*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {network: dgm, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, steps: 20}
data: {points: 32}
