problem:
  fields: [u]
  domain:
    cube: {dim: 4, bounds: [0, 1]}
  time: [0, 1]
  equations:
    - u_t = laplace(u)
  initial:
    u: x1^2
  boundary:
    all: u = x1^2 + 2*t
  exact:
    u: x1^2 + 2*t
model: {stages: 1, intervals: 2}
