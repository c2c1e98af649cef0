# PINNacle's PInv: a map of conductivity from 2500 values with noise of 0.1. The original gives a on the boundary, and this gives u.
# The source is derived from its exact solution. The table, not included, is the exact u plus noise on a grid of 50 by 50.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  unknowns:
    a(x, y): {guess: 1, bounds: [0, null]}
  define:
    mode: sin(pi*x)*sin(pi*y)
    bowl: 1 + x^2 + y^2 + (x - 1)^2 + (y - 1)^2
  equations:
    - div(a*grad(u)) = div(grad(mode)/bowl)
  boundary:
    all: u = 0
  observations: data/pinv.csv
  exact:
    u: mode
    a: 1/bowl
