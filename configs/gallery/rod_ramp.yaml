# A boundary value that rises with time.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = 0.1*u_xx
  initial:
    u: 0
  boundary:
    x_min: u = 0
    x_max: u = 0.05*t
