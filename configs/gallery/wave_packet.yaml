# High frequencies: a packet of short waves leaves through an absorbing end.
problem:
  fields: [u]
  domain:
    box: [[0, 1]]
  time: [0, 1]
  define:
    packet: exp(-400*(x - t - 0.3)^2)*sin(200*(x - t))
  equations:
    - u_tt = u_xx
  initial:
    u: packet
    u_t: packet_t
  boundary:
    all: u_t + u_n = 0
  exact:
    u: packet
