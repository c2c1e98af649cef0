# An inverse problem: three thermocouples on a heated fin give its diffusivity and its rate of cooling.
# The readings are synthetic: the series solution with alpha = 1.2e-5 and h = 4e-3, plus noise of 0.2 K.
problem:
  fields: [T]
  domain:
    box: [[0, 0.1]]
  time: [0, 600]
  unknowns:
    alpha: 1e-4
    h: {guess: 1e-2, bounds: [0, 1]}
  equations:
    - T_t = alpha*T_xx - h*(T - 20)
  initial:
    T: 20
  boundary:
    x_min: T = 20 + 60*(1 - exp(-t/50))
    x_max: T_n = 0
  observations: data/thermocouples.csv
