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
model: {stages: 2, degree: 4, tolerance: 1.0e-2, time_budget: 10000}
