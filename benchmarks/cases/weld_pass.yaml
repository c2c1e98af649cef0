# An arc moves over a thin plate, in mm, s, J and K.
# Target: error 1e-4
problem:
  fields: [T]
  parameters: {rc: 4.005e-3, k: 0.05, v: 10, q: 50, a: 1.0, b: 1.67}
  domain:
    box: [[-20, 20], [-10, 10]]
  time: [0, 2]
  equations:
    - rc*T_t = k*laplace(T) + q*exp(-3*((x + 10 - v*t)^2/a^2 + y^2/b^2))
  initial: {T: 298}
  boundary:
    all: T_n = 0
  reference: weld_pass.csv
