# A rod, insulated at one end and cooled at the other. The initial value violates the Robin condition.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = u_xx
  initial:
    u: 1
  boundary:
    x_min: u_n = 0
    x_max: u_n + 2*u = 0
