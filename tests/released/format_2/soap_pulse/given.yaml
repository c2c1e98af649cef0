problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = 0.1*u_xx + where(0.4 < t and t < 0.41, 50, 0)
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {network: dgm, width: 4, depth: 1, stages: 2, compile: false, steps: 20}
data: {points: 32}
