# Steel pressed against copper, with a contact resistance between them.
problem:
  fields: [T]
  domain: {box: [[0, 0.03]]}
  regions: {steel: {box: [[0, 0.01]]}}
  define:
    k: where(steel, 15, 400)
    q: 80/(0.01/15 + 2e-4 + 0.02/400)
  equations: [div(k*grad(T)) = 0]
  interfaces:
    steel to rest: -k*T_n = (T - other(T))/2e-4
  boundary: {x_min: T = 100, x_max: T = 20}
  exact:
    T: where(steel, 100 - q*x/15, 20 + q*(0.03 - x)/400)
