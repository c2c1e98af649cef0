# A front that crosses a cube of twelve dimensions along its diagonal.
problem:
  fields: [u]
  domain:
    cube: {dim: 12, bounds: [0, 1]}
  time: [0, 1]
  define:
    front: 1/(1 + exp((sum(x[i]) - 6*t)/6))
  equations:
    - u_t + u*sum(u_x[i]) = 3*laplace(u)
  initial:
    u: front
  boundary:
    all: u = front
  exact:
    u: front
