# PINNacle's KS: the Kuramoto-Sivashinsky equation, on its way to chaos.
# It sets no boundary condition, so the interval is taken to be periodic.
problem:
  fields: [u]
  domain:
    box: [[0, 2*pi]]
  time: [0, 1]
  parameters: {a: 100/16, b: 100/16^2, c: 100/16^4}
  equations:
    - u_t + a*u*u_x + b*u_xx + c*u_xxxx = 0
  initial:
    u: cos(x)*(1 + sin(x))
  boundary:
    x: periodic
