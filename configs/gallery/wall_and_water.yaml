# A heated wall under moving water, with an equation for each.
problem:
  fields: [T]
  domain: {box: [[0, 0.01], [0, 0.004]]}
  regions:
    wall: {box: [[0, 0.01], [0, 0.002]]}
  equations:
    wall: div(15*grad(T)) = 0
    rest: 4.18e6*0.001*T_x = div(0.6*grad(T))
  boundary: {y_min: 15*T_n = 1e4, y_max: T = 20, x: periodic}
  monitor: {hottest: maximum(T)}
