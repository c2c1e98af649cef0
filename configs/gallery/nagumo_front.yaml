# A thin reaction front crosses the domain.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  parameters: {r: 200, D: 0.01, a: 0.2}
  define:
    front: 1/(1 + exp(sqrt(r/(2*D))*(x - 0.2) - r*(0.5 - a)*t))
  equations:
    - u_t = D*u_xx + r*u*(1 - u)*(u - a)
  initial:
    u: front
  boundary:
    all: u = front
  exact:
    u: front
