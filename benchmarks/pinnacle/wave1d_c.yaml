# PINNacle's Wave1d-C: a string released from rest in its first and fourth modes.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  parameters: {c: 2, m: 4}
  equations:
    - u_tt = c^2*u_xx
  initial:
    u: sin(pi*x) + sin(m*pi*x)/2
    u_t: 0
  boundary:
    all: u = 0
  exact:
    u: sin(pi*x)*cos(c*pi*t) + sin(m*pi*x)*cos(m*c*pi*t)/2
