# PINNacle's Wave2d-MS: a membrane driven at its edges for fifty periods. It gives no initial velocity, so 0 is used.
# It takes g for the solution, but g_tt = -(g_xx + 2*g_yy), so errors against g mean nothing.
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
