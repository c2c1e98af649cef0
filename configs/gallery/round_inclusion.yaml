# A conducting disk in an even gradient. The materials meet at the edge of a named region.
problem:
  fields: [T]
  domain:
    box: [[-1, 1], [-1, 1]]
  regions:
    disk: {ball: {center: [0, 0], radius: 0.4}}
  parameters: {contrast: 1000}
  define:
    k: where(disk, contrast, 1)
    outside: x*(1 - 0.16*(contrast - 1)/(contrast + 1)/(x^2 + y^2))
  equations:
    - div(k*grad(T)) = 0
  boundary:
    all: T = outside
  exact:
    T: where(disk, 2*x/(contrast + 1), outside)
