# Fifty periods, driven at the edges (PINNacle's Wave2d-MS).
# g itself is not the solution, since g_tt = -(g_xx + 2 g_yy). speed.py sums the series that is.
# Target: error 1e-3
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 100]
  define:
    g: (sin(pi*x)*sinh(pi*y) + sinh(3*pi*x)*sin(2*pi*y))*cos(pi*t)
  equations:
    - u_tt = u_xx + 2*u_yy
  initial:
    u: g
    u_t: 0
  boundary:
    all: u = g
