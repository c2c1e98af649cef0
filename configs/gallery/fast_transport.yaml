# A narrow pulse goes round a ring sixteen times.
problem:
  fields: [u]
  domain:
    box: [[0, 2*pi]]
  time: [0, 1]
  parameters: {c: 100}
  define:
    pulse: exp(20*(cos(x - c*t) - 1))
  equations:
    - u_t + c*u_x = 0
  initial:
    u: pulse
  boundary:
    x: periodic
  exact:
    u: pulse
