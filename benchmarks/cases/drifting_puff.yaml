# A small puff drifts and spreads through a room.
# Target: error 1e-3
problem:
  fields: [c]
  domain: {box: [[0, 1], [0, 1], [0, 1]]}
  time: [0, 1]
  parameters: {D: 1e-3, s: 0.002}
  equations:
    - c_t + 0.4*c_x + 0.3*c_y + 0.2*c_z = D*laplace(c)
  initial:
    c: exp(-((x - 0.3)^2 + (y - 0.35)^2 + (z - 0.4)^2)/s)
  boundary: {all: c = 0}
  exact:  # in an endless room. At the walls it stays below 1e-7
    c: (s/(s + 4*D*t))^1.5*exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.35 - 0.3*t)^2 + (z - 0.4 - 0.2*t)^2)/(s + 4*D*t))
