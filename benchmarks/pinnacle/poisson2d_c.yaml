# PINNacle's Poisson2d-C: Laplace's equation on a square held at 1, with four round holes held at 0.
problem:
  fields: [u]
  domain:
    box: [[-0.5, 0.5], [-0.5, 0.5]]
    holes:
      ne: {ball: {center: [0.3, 0.3], radius: 0.1}}
      nw: {ball: {center: [-0.3, 0.3], radius: 0.1}}
      se: {ball: {center: [0.3, -0.3], radius: 0.1}}
      sw: {ball: {center: [-0.3, -0.3], radius: 0.1}}
  equations:
    - laplace(u) = 0
  boundary:
    ne: u = 0
    nw: u = 0
    se: u = 0
    sw: u = 0
    all: u = 1
