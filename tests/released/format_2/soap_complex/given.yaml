problem:
  fields: [psi]
  complex: [psi]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - i*psi_t + 0.1*psi_xx = 0
  initial:
    psi: sin(pi*x)
  boundary:
    all: psi = 0
model: {network: separable, width: 4, depth: 1, intervals: 4, stages: 2, compile: false, steps: 20}
data: {points: 32}
