# Steady flow past a cylinder at Re = 20: case 2D-1 of Schäfer and Turek (1996). The monitors are integrals over the
# cylinder and values at points. The published figures are 5.5795 for the drag, 0.010619 and 0.11752.
problem:
  fields: [u, v, p]
  parameters: {nu: 0.001, U: 0.2, D: 0.1, H: 0.41}
  domain:
    box: [[0, 2.2], [0, H]]
    holes:
      cylinder: {ball: {center: [0.2, 0.2], radius: D/2}}
  equations:
    - u*u_x + v*u_y + p_x = nu*laplace(u)
    - u*v_x + v*v_y + p_y = nu*laplace(v)
    - u_x + v_y = 0
  boundary:
    x_min: [u = 6*U*y*(H - y)/H^2, v = 0]
    x_max: [p = nu*u_x, v_x = 0]
    all: [u = 0, v = 0]
  monitor:
    drag: 2/(U^2*D)*integral(p*normal[1] - nu*u_n, cylinder)
    lift: 2/(U^2*D)*integral(p*normal[2] - nu*v_n, cylinder)
    pressure_drop: at(p, 0.15, 0.2) - at(p, 0.25, 0.2)
