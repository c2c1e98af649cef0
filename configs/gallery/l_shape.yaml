# A re-entrant corner, at which the gradient is infinite.
problem:
  fields: [u]
  domain:
    polygon: [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
  define:
    g: (x^2 + y^2)^(1/3)*cos(2*atan2(-x - y, y - x)/3)
  equations:
    - laplace(u) = 0
  boundary:
    all: u = g
  exact:
    u: g
