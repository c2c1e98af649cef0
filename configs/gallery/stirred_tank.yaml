# A field of time alone, coupled to a PDE: the tank w decays, and soaks into its liner c.
problem:
  fields: [c, w(t)]
  domain:
    box: [[0, 1]]
  time: [0, 4]
  parameters: {D: 0.1, k: 0.5, a: 2}
  equations:
    - c_t = D*c_xx
    - w_t = -k*w + a*D*at(c_x, 0)
  initial: {c: 0, w: 1}
  boundary:
    x_min: c = w
    x_max: c_x = 0
  monitor:
    total: w + a*integral(c)
