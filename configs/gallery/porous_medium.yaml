# A conductivity that depends on the solution, on a disk.
problem:
  fields: [u]
  domain:
    ball: {center: [0, 0], radius: 1}
  time: [1, 3]
  define:
    dome: (1 - (x^2 + y^2)/(8*sqrt(t)))/sqrt(t)
  equations:
    - u_t = div(u*grad(u))
  initial:
    u: dome
  boundary:
    all: u = dome
  exact:
    u: dome
