# PINNacle's Heat2d-VC: an oscillating source in a plate whose diffusivity is a random field.
# The table, not included, is converted from its heat_2d_coef_256.dat.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 5]
  tables:
    a(x, y): data/heat2d_vc.csv
  equations:
    - u_t = a*laplace(u) + 200*sin(pi*x)*sin(5*pi*y)*sin(pi*t)
  initial: {u: 0}
  boundary:
    all: u = 0
