# PINNacle's PNd: Poisson's equation in a cube of five dimensions.
problem:
  fields: [u]
  domain:
    cube: {dim: 5, bounds: [0, 1]}
  define:
    g: sum(sin(pi*x[i]/2))
  equations:
    - -laplace(u) = pi^2*g/4
  boundary:
    all: u = g
  exact:
    u: g
