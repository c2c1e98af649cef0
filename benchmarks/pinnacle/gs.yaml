# PINNacle's GS: the Gray-Scott reaction, in which spots grow and divide.
# It sets no boundary condition, so the square is taken to be periodic.
problem:
  fields: [u, v]
  domain:
    box: [[-1, 1], [-1, 1]]
  time: [0, 200]
  equations:
    - u_t = 1e-5*laplace(u) + 0.04*(1 - u) - u*v^2
    - v_t = 5e-6*laplace(v) - 0.1*v + u*v^2
  initial:
    u: 1 - exp(-80*((x + 0.05)^2 + (y + 0.02)^2))
    v: exp(-80*((x - 0.05)^2 + (y - 0.02)^2))
  boundary:
    x: periodic
    y: periodic
