problem:
  fields: [y, z]
  time: [0, 1]
  equations:
    - y_t = z
    - z_t = -4*sin(y)
  initial: {y: 1, z: 0}
model: {stages: 3, tolerance: 1.0e-3, time_budget: 10000}
