# Sharp interfaces. A plain PINN collapses to u = 0 here.
problem:
  fields: [u]
  domain:
    box: [[-1, 1]]
  time: [0, 1]
  equations:
    - u_t = 1e-4*u_xx + 5*u - 5*u^3
  initial:
    u: x^2*cos(pi*x)
  boundary:
    x: periodic
