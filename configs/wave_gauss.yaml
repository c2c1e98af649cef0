# A bump on a clamped membrane. DGM network; the Gauss scheme keeps the energy.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 1]
  parameters: {c: 0.5}
  define:
    r: sqrt((x - 0.3)^2 + (y - 0.5)^2)
  equations:
    - u_tt = c^2*laplace(u)
  initial:
    u: where(r <= 0.25, 0.5 + 0.5*cos(4*pi*r), 0)
    u_t: 0
  boundary:
    all: u = 0
  monitor:
    energy: (u_t^2 + c^2*dot(grad(u), grad(u)))/2
  reference: series

model:
  network: dgm
  scheme: gauss
  exact_dirichlet: true
  tolerance: 5.0e-3
  effort: 1.7
