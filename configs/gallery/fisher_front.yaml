# A thin reaction front crosses the domain.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  parameters: {r: 60, D: 1e-3}
  define:
    front: (1 + exp(sqrt(r/(6*D))*(x - 0.2) - 5*r*t/6))^-2
  equations:
    - u_t = D*u_xx + r*u*(1 - u)
  initial:
    u: front
  boundary:
    all: u = front
  exact:
    u: front
