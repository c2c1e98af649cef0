# The published recipe for the wave problem. Its boundary term covers the velocity too.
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
    all: [u = 0, u_t = 0]
  monitor:
    energy: (u_t^2 + c^2*dot(grad(u), grad(u)))/2
  reference: series

model:
  network: dgm
  width: 20
  depth: 4
  scheme: gauss
  intervals: 40
  auxiliary_nodes: paper
  optimizer: adam
  learning_rate: 3.0e-4
  schedule: constant
  steps: 100000
  scale: false
  boundary_times: ends

data:
  points: 256
  initial_points: 256
  boundary_points: 256
  intervals_per_point: all
  focus: 0
