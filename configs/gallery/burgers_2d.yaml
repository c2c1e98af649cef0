# A slanted viscous front in two dimensions, in conservation form.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0.25, 1.25]
  parameters: {nu: 0.02}
  define:
    front: 1/(1 + exp((x + y - t)/(2*nu)))
  equations:
    - u_t + div([u^2/2, u^2/2]) = nu*laplace(u)
  initial:
    u: front
  boundary:
    all: u = front
  exact:
    u: front
