# A complex field: a moving soliton of the nonlinear Schrödinger equation.
problem:
  fields: [psi]
  complex: [psi]
  domain:
    box: [[-16, 16]]
  time: [0, 2]
  equations:
    - i*psi_t + psi_xx/2 + abs(psi)^2*psi = 0
  initial:
    psi: sech(x)*exp(i*x)
  boundary:
    x: periodic
  monitor:
    mass: abs(psi)^2
  exact:
    psi: sech(x - t)*exp(i*x)
