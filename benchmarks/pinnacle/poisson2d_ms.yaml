# PINNacle's Poisson2d-MS: 5 by 5 tiles, each with its own a and source. As in its code, a is outside the derivative.
# The table, not included, is converted from its poisson_a_coef.dat and poisson_f_coef.dat.
problem:
  fields: [u]
  domain:
    box: [[-10, 10], [-10, 10]]
  tables:
    a(x, y): {file: data/poisson2d_ms.csv, interpolation: previous}
    level(x, y): {file: data/poisson2d_ms.csv, interpolation: previous}
    bump(x, y): {file: data/poisson2d_ms.csv, interpolation: previous}
  equations:
    - -a*laplace(u) = level + bump*abs(cos(pi*x/4)*cos(pi*y/4))
  boundary:
    all: u_n + u = 0
