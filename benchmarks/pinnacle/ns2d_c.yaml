# PINNacle's NS2d-C: steady flow in a cavity at Re = 100, driven by a lid with a parabolic speed.
problem:
  fields: [u, v, p]
  domain:
    box: [[0, 1], [0, 1]]
  parameters: {nu: 0.01, a: 4}
  equations:
    - u*u_x + v*u_y + p_x = nu*laplace(u)
    - u*v_x + v*v_y + p_y = nu*laplace(v)
    - u_x + v_y = 0
    - at(p, 0, 0) = 0
  boundary:
    y_max: [u = a*x*(1 - x), v = 0]
    all: [u = 0, v = 0]
