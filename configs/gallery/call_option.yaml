# A European call, whose value is given at its expiry and found for earlier times. x is the share's price.
problem:
  fields: [V]
  domain:
    box: [[0, 400]]
  time: [0, 1]
  parameters: {K: 100, r: 0.05, s: 0.2}
  equations:
    - V_t + s^2*x^2*V_xx/2 + r*x*V_x - r*V = 0
  terminal:
    V: max(x - K, 0)
  boundary:
    x_min: V = 0
    x_max: V = 400 - K*exp(-r*(1 - t))
