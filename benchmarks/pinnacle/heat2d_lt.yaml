# PINNacle's Heat2d-LT: slow diffusion with a nonlinear, oscillating source, over a long time.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 100]
  equations:
    - u_t = 0.001*laplace(u) + 5*sin(u^2)*(1 + 2*sin(pi*t/4))*sin(4*pi*x)*sin(2*pi*y)
  initial:
    u: sin(4*pi*x)*sin(3*pi*y)
  boundary:
    all: u = 0
