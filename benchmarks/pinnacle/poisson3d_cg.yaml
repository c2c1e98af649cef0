# PINNacle's Poisson3d-CG: a screened Poisson equation in an insulated cube of two layers, with four spherical holes.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1], [0, 1]]
    holes:
      large1: {ball: {center: [0.4, 0.3, 0.6], radius: 0.2}}
      large2: {ball: {center: [0.6, 0.7, 0.6], radius: 0.2}}
      small1: {ball: {center: [0.2, 0.8, 0.7], radius: 0.1}}
      small2: {ball: {center: [0.6, 0.2, 0.3], radius: 0.1}}
  define:
    k: where(z < 0.5, 8, 10)
    r2: x^2 + y^2 + z^2
    sx: sin(pi*x)
    sy: sin(10*pi*y)
    sz: sin(5*pi*z)
  equations:
    - -laplace(u) + k^2*u = 20*exp(sx + sy + sz)*(r2 - 1)/(r2 + 1) + 100*sx*sy*sz
  boundary:
    all: u_n = 0
