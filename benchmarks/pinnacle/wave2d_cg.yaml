# PINNacle's Wave2d-CG: a pulse spreads through a random medium of two phases, where c2 is the square of the speed.
# The table, not included, is its darcy_2d_coef_256.dat, stretched from the unit square to this one.
problem:
  fields: [u]
  domain:
    box: [[-1, 1], [-1, 1]]
  time: [0, 5]
  parameters: {s: 0.3}
  tables:
    c2(x, y): data/wave2d_cg.csv
  equations:
    - u_tt = c2*laplace(u)
  initial:
    u: exp(-((x + 0.5)^2 + y^2)/(2*s^2))
    u_t: 0
  boundary:
    all: u_n = 0
