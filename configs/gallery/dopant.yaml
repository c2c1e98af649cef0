# Extreme units: atoms per cubic metre, diffusing over nanometres for an hour.
problem:
  fields: [N]
  domain:
    box: [[0, 500e-9]]
  time: [0, 3600]
  parameters: {D: 3e-19, width: 10e-9}
  define:
    profile: 1e21 + 5e25*width/sqrt(width^2 + 4*D*t)*exp(-x^2/(width^2 + 4*D*t))
  equations:
    - N_t = D*N_xx
  initial:
    N: profile
  boundary:
    x_min: N_n = 0
    x_max: N = 1e21
  exact:
    N: profile
