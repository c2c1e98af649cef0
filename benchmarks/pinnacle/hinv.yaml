# PINNacle's HInv: a map of diffusivity from 2500 values with noise of 0.1. The original gives a on the boundary, and this gives u.
# The table, not included, is the exact u plus noise at the points of its heatinv_points.dat.
problem:
  fields: [u]
  domain:
    box: [[-1, 1], [-1, 1]]
  time: [0, 1]
  unknowns:
    a(x, y): {guess: 1, bounds: [0, null]}
  define:
    mode: sin(pi*x)*sin(pi*y)
  equations:
    - u_t = div(a*grad(u)) - exp(-t)*(mode + div((2 + mode)*grad(mode)))
  initial: {u: mode}
  boundary:
    all: u = 0
  observations: data/hinv.csv
  exact:
    u: exp(-t)*mode
    a: 2 + mode
