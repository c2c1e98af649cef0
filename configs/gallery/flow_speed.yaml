# The speed of a flow, 1 + x, from 200 noisy values (synthetic) of what it carries.
problem:
  fields: [u]
  domain: {box: [[0, 1]]}
  time: [0, 1]
  unknowns:
    a(x): 1.2
  equations:
    - u_t + a*u_x = 0
  initial:
    u: sin(4*log(1 + x))
  boundary: {x_min: u = sin(-4*t), x_max: free}
  observations: data/carried.csv
  exact: {u: sin(4*(log(1 + x) - t)), a: 1 + x}
