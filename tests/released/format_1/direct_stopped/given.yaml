problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t + u^2 = 0.1*u_xx + (sin(pi*x)*exp(-0.1*pi^2*t))^2
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
  monitor:
    mass: u
  exact:
    u: sin(pi*x)*exp(-0.1*pi^2*t)
model: {stages: 2, degree: 4, tolerance: 1.0e-3}
