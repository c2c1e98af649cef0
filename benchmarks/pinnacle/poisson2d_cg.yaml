# PINNacle's Poisson2d-CG: a screened Poisson equation on a square with four unequal holes.
problem:
  fields: [u]
  domain:
    box: [[-1, 1], [-1, 1]]
    holes:
      ne: {ball: {center: [0.5, 0.5], radius: 0.2}}
      nw: {ball: {center: [-0.6, 0.5], radius: 0.3}}
      se: {ball: {center: [0.4, -0.4], radius: 0.4}}
      sw: {ball: {center: [-0.2, -0.7], radius: 0.1}}
  parameters: {k: 8}
  equations:
    - -laplace(u) + k^2*u = 10*(17 + x^2 + y^2)*sin(pi*x)*sin(4*pi*y)
  boundary:
    ne: u = 1
    nw: u = 1
    se: u = 1
    sw: u = 1
    all: u = 0.2
