# PINNacle's Burgers1d-C: a sine wave steepens into a thin front at x = 0.
problem:
  fields: [u]
  domain:
    box: [[-1, 1]]
  time: [0, 1]
  parameters: {nu: 0.01/pi}
  equations:
    - u_t + u*u_x = nu*u_xx
  initial:
    u: -sin(pi*x)
  boundary:
    all: u = 0
