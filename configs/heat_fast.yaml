# A warm spot spreads over an insulated plate. The direct solve, which makes its own choices.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 1]
  parameters: {k: 0.02}
  define:
    r: sqrt((x - 0.6)^2 + (y - 0.7)^2)
  equations:
    - u_t = k*laplace(u)
  initial:
    u: where(r < 0.1, 0.5 + 0.5*cos(10*pi*r), 0)
  boundary:
    all: u_n = 0
  monitor:
    mass: u
  reference: series
