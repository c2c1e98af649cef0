# Three dimensions, a curved boundary and a Robin condition.
problem:
  fields: [u]
  domain:
    ball: {center: [0, 0, 0], radius: 1}
  time: [0, 1]
  define:
    cloud: exp(-((x - 0.3)^2 + y^2 + z^2)/(0.4*(t + 0.5)))/(t + 0.5)^1.5
  equations:
    - u_t = 0.1*laplace(u)
  initial:
    u: cloud
  boundary:
    all: u_n + u = cloud_n + cloud
  exact:
    u: cloud
