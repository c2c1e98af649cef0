# A concrete wall in air whose temperature is given hourly (synthetic values). SI units.
problem:
  fields: [T]
  parameters: {k: 1.4, rc: 2e6, h: 20}
  domain:
    box: [[0, 0.2]]
  time: [0, 172800]
  tables:
    air(t): data/air.csv
  equations:
    - rc*T_t = k*T_xx
  initial: {T: 15}
  boundary:
    x_min: -k*T_n = h*(T - air)
    x_max: T_n = 0
