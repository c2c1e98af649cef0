# A steady, nonlinear problem with two solutions. The guess picks the upper one; without it, the lower is found.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  parameters: {a: 10, heating: a^2/2/cosh(a/4)^2}
  equations:
    - u_xx + heating*exp(u) = 0
  guess:
    u: 16*x*(1 - x)
  boundary:
    all: u = 0
  exact:
    u: -2*log(cosh((x - 0.5)*a/2)/cosh(a/4))
