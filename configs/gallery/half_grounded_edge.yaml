# A condition on part of a face. The solution has a square-root singularity where that part ends.
problem:
  fields: [u]
  domain:
    box: [[-1, 1], [0, 1]]
  define:
    g: (x^2 + y^2)^(1/4)*sin(atan2(y, x)/2)
  equations:
    - laplace(u) = 0
  boundary:
    y_min and x > 0: u = 0
    y_min: u_n = 0
    all: u = g
  exact:
    u: g
