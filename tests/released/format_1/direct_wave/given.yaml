problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 1]
  equations:
    - u_tt = 0.25*laplace(u)
  initial:
    u: sin(pi*x)*sin(pi*y)
    u_t: 0
  boundary:
    all: u = 0
  monitor:
    mass: u
  exact:
    u: sin(pi*x)*sin(pi*y)*cos(pi*t/sqrt(2))
model: {degree: 3, tolerance: 1.0e-2}
