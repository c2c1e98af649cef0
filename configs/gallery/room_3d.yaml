# Sound in a room with hard walls.
problem:
  fields: [p]
  domain:
    box: [[0, 5], [0, 4], [0, 3]]
  time: [0, 0.02]
  parameters: {c: 343}
  define:
    mode: cos(2*pi*x/5)*cos(pi*y/4)*cos(pi*z/3)
  equations:
    - p_tt = c^2*laplace(p)
  initial:
    p: 101325 + 2*mode
    p_t: 0
  boundary:
    all: p_n = 0
  exact:
    p: 101325 + 2*mode*cos(c*pi*sqrt(4/25 + 1/16 + 1/9)*t)
