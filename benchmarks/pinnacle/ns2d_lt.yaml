# PINNacle's NS2d-LT: a channel with a pulsing inflow and a transverse force.
# It sets only p = 0 at the outlet, so v = 0 is added. Its initial p = 0 is dropped, since the flow determines p.
problem:
  fields: [u, v, p]
  domain:
    box: [[0, 2], [0, 1]]
  time: [0, 5]
  parameters: {nu: 0.01}
  define:
    inflow: sin(pi*y)*(sin(pi*t) + sin(3*pi*t) + sin(5*pi*t))
  equations:
    - u_t + u*u_x + v*u_y + p_x = nu*laplace(u)
    - v_t + u*v_x + v*v_y + p_y = nu*laplace(v) - sin(pi*x)*sin(pi*y)*sin(pi*t)
    - u_x + v_y = 0
  initial: {u: 0, v: 0}
  boundary:
    x_min: [u = inflow, v = 0]
    x_max: [p = 0, v = 0]
    all: [u = 0, v = 0]
