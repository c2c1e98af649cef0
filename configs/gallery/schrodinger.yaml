# The focusing nonlinear Schrödinger equation for h = a + ib.
problem:
  fields: [a, b]
  domain:
    box: [[-5, 5]]
  time: [0, pi/2]
  equations:
    - a_t = -b_xx/2 - (a^2 + b^2)*b
    - b_t = a_xx/2 + (a^2 + b^2)*a
  initial:
    a: 2/cosh(x)
    b: 0
  boundary:
    x: periodic
  monitor:
    mass: a^2 + b^2
