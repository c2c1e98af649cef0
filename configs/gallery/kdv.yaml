# Dispersive waves: a tall soliton overtakes a short one.
problem:
  fields: [u]
  domain:
    box: [[-15, 15]]
  time: [-0.5, 0.5]
  define:
    pair: 12*(3 + 4*cosh(2*x - 8*t) + cosh(4*x - 64*t)) / (3*cosh(x - 28*t) + cosh(3*x - 36*t))^2
  equations:
    - u_t + 6*u*u_x + u_xxx = 0
  initial:
    u: pair
  boundary:
    x: periodic
  monitor:
    momentum: u^2
  exact:
    u: pair
