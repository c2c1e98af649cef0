problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_tt = u_xx
  initial: {u: sin(pi*x), u_t: 0}
  boundary:
    all: u = 0
  monitor:
    energy: (u_t^2 + u_x^2)/2
  exact:
    u: sin(pi*x)*cos(pi*t)
model: {stages: 3, degree: 4, tolerance: 1.0e-2}
