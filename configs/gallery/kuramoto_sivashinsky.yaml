# Fourth order and on the way to chaos. There is no closed form: trust the estimated error.
problem:
  fields: [u]
  domain:
    box: [[0, 32*pi]]
  time: [0, 50]
  equations:
    - u_t + u*u_x + u_xx + u_xxxx = 0
  initial:
    u: cos(x/16)*(1 + sin(x/16))
  boundary:
    x: periodic
  monitor:
    mean: u
