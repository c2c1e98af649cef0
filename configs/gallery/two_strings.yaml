# A pulse meets a far heavier and stiffer string. The materials meet at a plane.
problem:
  fields: [u]
  domain:
    box: [[-1, 1]]
  time: [0, 0.8]
  parameters: {Z: 2000}
  define:
    stiffness: where(x < 0, 1, 1000)
    density: where(x < 0, 1, 4000)
    incoming: exp(-200*(x - t + 0.4)^2)
    reflected: (1 - Z)/(1 + Z)*exp(-200*(x + t - 0.4)^2)
    transmitted: 2/(1 + Z)*exp(-200*(2*x - t + 0.4)^2)
  equations:
    - density*u_tt = diff(stiffness*u_x, x)
  initial:
    u: incoming
    u_t: incoming_t
  boundary:
    all: u = 0
  monitor:
    energy: (density*u_t^2 + stiffness*u_x^2)/2
  exact:
    u: where(x < 0, incoming + reflected, transmitted)
