# PINNacle's Heat2d-MS: one mode decays, fine along x and coarse along y, with very unequal diffusivities.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 5]
  equations:
    - u_t = u_xx/(500*pi)^2 + u_yy/pi^2
  initial:
    u: sin(20*pi*x)*sin(pi*y)
  boundary:
    all: u = 0
  exact:
    u: sin(20*pi*x)*sin(pi*y)*exp(-(1 + (20/500)^2)*t)
