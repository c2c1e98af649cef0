# A stationary density. The equation fixes it only up to a factor, so a scalar condition gives its integral.
problem:
  fields: [p]
  domain:
    box: [[-2.2, 2.2]]
  define:
    drift: 0.3*x - 0.5*x^3
    shape: exp(1.2*x^2 - x^4)
  equations:
    - diff(drift*p, x) = 0.125*p_xx
    - integral(p) = 1
  boundary:
    all: drift*p = 0.125*p_x
  exact:
    p: shape/integral(shape)
