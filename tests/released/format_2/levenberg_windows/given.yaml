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
  monitor:
    mass: u
  exact:
    u: sin(pi*x)*exp(-0.1*pi^2*t)
model: {network: dgm, width: 4, depth: 1, stages: 2, compile: false, optimizer: levenberg_marquardt, windows: 2, tolerance: 3.0e-2, time_budget: 10000}
data: {points: 32}
