# A copper plate 1 mm thick cools in still air.
problem:
  fields: [T]
  domain: {box: [[0, 0.001]]}
  time: [0, 1000]
  equations: [3.45e6*T_t = 400*T_xx]
  initial: {T: 100}
  boundary: {all: -400*T_n = 5*(T - 20)}
