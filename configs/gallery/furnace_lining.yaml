# Steady conduction through brick whose conductivity is tabulated against temperature (synthetic values).
problem:
  fields: [T]
  domain:
    box: [[0, 0.3]]
  tables:
    k(T): data/brick.csv
  equations:
    - diff(k*T_x, x) = 0
  boundary:
    x_min: T = 1300
    x_max: T = 350
  monitor:
    heat_loss: -at(k*T_x, 0.3)
