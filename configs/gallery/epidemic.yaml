# Ordinary differential equations have no domain and no boundary: here an epidemic in a city.
problem:
  fields: [S, I, R]
  parameters: {N: 7900010, b: 0.5, g: 0.33}
  time: [0, 150]
  equations:
    - S_t = -b*S*I/N
    - I_t = b*S*I/N - g*I
    - R_t = g*I
  initial: {S: N - 10, I: 10, R: 0}
  monitor:
    population: S + I + R
