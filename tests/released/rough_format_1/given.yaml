# Fitted by the release of format 1, whose even samples miss the pulse and the values that the face starts from.
# expected.json is `answers` of ../make.py, by the same release. Never make these again with later code.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  equations:
    - u_t = 0.1*u_xx + 1e4*(0.42 < t < 0.4201)
  initial:
    u: 0.2*x + 30*(x <= 0)
  boundary:
    x_min: u_t = 0.2*u_x
    x_max: u_x = 0
model: {network: dgm, width: 3, depth: 1, stages: 2, compile: false, steps: 3}
data: {points: 32}
