# Convection in a square that is heated from one side.
problem:
  fields: [u, p, T]
  vectors: [u]
  domain: {box: [[0, 1], [0, 1]]}
  parameters: {Ra: 1e5, Pr: 0.71}
  equations:
    - dot(grad(u), u) + grad(p) = Pr*laplace(u) + [0, Ra*Pr*T]
    - div(u) = 0
    - dot(u, grad(T)) = laplace(T)
    - at(p, 0.5, 0.5) = 0
  boundary:
    x_min: [u = 0, T = 0.5]
    x_max: [u = 0, T = -0.5]
    all: [u = 0, T_n = 0]
  monitor:
    nusselt: integral(T_n, x_min)
