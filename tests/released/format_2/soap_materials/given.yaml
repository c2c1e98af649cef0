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
model: {network: dgm, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, steps: 20}
data: {points: 32}
