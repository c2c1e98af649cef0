# PINNacle's Burgers2d-C: a random velocity field forms fronts on a periodic square.
# The tables, not included, are converted from its burgers2d_init_u_0.dat and burgers2d_init_v_0.dat.
problem:
  fields: [u, v]
  domain:
    box: [[0, 4], [0, 4]]
  time: [0, 1]
  parameters: {nu: 0.001}
  tables:
    u0(x, y): data/burgers2d_c_u0.csv
    v0(x, y): data/burgers2d_c_v0.csv
  equations:
    - u_t + u*u_x + v*u_y = nu*laplace(u)
    - v_t + u*v_x + v*v_y = nu*laplace(v)
  initial: {u: u0, v: v0}
  boundary:
    x: periodic
    y: periodic
