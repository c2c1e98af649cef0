# PINNacle's HNd: the heat equation in a ball of five dimensions, with a given flux through its surface.
problem:
  fields: [u]
  domain:
    ball: {center: [0, 0, 0, 0, 0], radius: 1}
  time: [0, 1]
  define:
    r2: sum(x[i]^2)
    g: exp(r2/2 + t)
  equations:
    - u_t = (laplace(u) - r2*g)/5
  initial:
    u: g
  boundary:
    all: u_n = g
  exact:
    u: g
