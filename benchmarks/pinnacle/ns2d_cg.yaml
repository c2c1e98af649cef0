# PINNacle's NS2d-CG: steady flow past a backward-facing step at Re = 100.
# It sets only p = 0 at the outlet, which is one condition too few, so v = 0 is added.
problem:
  fields: [u, v, p]
  domain:
    polygon: [[0, 0], [4, 0], [4, 2], [2, 2], [2, 1], [0, 1]]
  parameters: {nu: 0.01}
  equations:
    - u*u_x + v*u_y + p_x = nu*laplace(u)
    - u*v_x + v*v_y + p_y = nu*laplace(v)
    - u_x + v_y = 0
  boundary:
    x_min: [u = 4*y*(1 - y), v = 0]
    x_max: [p = 0, v = 0]
    all: [u = 0, v = 0]
