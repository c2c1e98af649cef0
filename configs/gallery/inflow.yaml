# Pure transport: a signal enters on the left, and nothing is imposed where it leaves.
problem:
  fields: [c]
  domain:
    box: [[0, 10]]
  time: [0, 8]
  define:
    signal: exp(-10*(t - x/2 - 2)^2)
  equations:
    - c_t + 2*c_x = 0
  initial:
    c: 0
  boundary:
    x_min: c = signal
    x_max: free
  exact:
    c: signal
