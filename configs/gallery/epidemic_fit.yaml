# The same epidemic, with its rates learnt from poor first guesses.
# The counts are synthetic: the solution with b = 0.5 and g = 0.33, plus noise.
problem:
  fields: [S, I, R]
  parameters: {N: 7900010}
  unknowns: {b: 1, g: 0.5}
  time: [0, 150]
  equations:
    - S_t = -b*S*I/N
    - I_t = b*S*I/N - g*I
    - R_t = g*I
  initial: {S: N - 10, I: 10, R: 0}
  observations: data/counts.csv
