# The published recipe for the heat problem. It takes about 45 minutes on two cores.
problem:
  fields: [u]
  domain:
    box: [[0, 1], [0, 1]]
  time: [0, 1]
  parameters: {k: 0.02}
  define:
    r: sqrt((x - 0.6)^2 + (y - 0.7)^2)
  equations:
    - u_t = k*laplace(u)
  initial:
    u: where(r < 0.1, 0.5 + 0.5*cos(10*pi*r), 0)
  boundary:
    all: u_n = 0
  monitor:
    mass: u
  reference: series

model:
  network: dgm
  width: 20
  depth: 4
  scheme: radau
  intervals: 40
  auxiliary_nodes: paper
  optimizer: adam
  learning_rate: 3.0e-4
  schedule: constant
  steps: 20000
  scale: false
  boundary_times: ends

data:
  points: 256
  initial_points: 256
  boundary_points: 256
  intervals_per_point: all
  focus: 0
