# A square steel bar, ten times as long as it is deep, under a load at its tip.
problem:
  fields: [u]
  vectors: [u]
  domain: {box: [[0, 1], [0, 0.1], [0, 0.1]]}
  parameters: {E: 210e9, nu: 0.3}
  define:
    strain: sym(grad(u))
    sigma: E/(1 + nu)*(strain + nu/(1 - 2*nu)*trace(strain)*identity)
  equations: [div(sigma) = 0]
  boundary:
    x_min: u = 0
    x_max: dot(sigma, normal) = [0, -1e6, 0]
    all: dot(sigma, normal) = 0
  monitor:
    tip: at(u[2], 1, 0.05, 0.05)
