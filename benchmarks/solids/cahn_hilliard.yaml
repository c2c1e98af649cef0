# Two phases that separate on a periodic square.
problem:
  fields: [c, m]
  domain: {box: [[0, 1], [0, 1]]}
  time: [0, 0.05]
  equations:
    - c_t = laplace(m)
    - m = c^3 - c - 0.0025*laplace(c)
  initial: {c: 0.1*cos(2*pi*x)*cos(4*pi*y) + 0.05*sin(4*pi*x + 1)*sin(2*pi*y)}
  boundary: {x: periodic, y: periodic}
