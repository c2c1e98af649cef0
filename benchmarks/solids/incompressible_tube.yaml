# A nearly incompressible tube under pressure.
problem:
  fields: [u]
  vectors: [u]
  axisymmetric: true
  domain: {box: [[0.05, 0.1], [0, 0.2]]}
  parameters: {E: 200e9, nu: 0.4999}
  define:
    strain: sym(grad(u))
    sigma: E/(1 + nu)*(strain + nu/(1 - 2*nu)*trace(strain)*identity)
  equations: [div(sigma) = 0]
  boundary:
    x_min: dot(sigma, normal) = -1e7*normal
    x_max: dot(sigma, normal) = 0
    all:
      - u[2] = 0
      - dot(sigma, normal)[1] = 0
  monitor:
    bore: at(u[1], 0.05, 0.1)
    hoop: maximum(sigma[3, 3])
