problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = 0.1*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model: {network: dgm, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, optimizer: lbfgs, windows: 2, steps: 4, exact_dirichlet: true}
data: {points: 32}
trainer: {precision: 64-true}
