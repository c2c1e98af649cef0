# PINNacle's Heat2d-CG: seventeen pipes warm a cold block, with a Robin condition on every surface.
problem:
  fields: [u]
  domain:
    box: [[-8, 8], [-12, 12]]
    holes:
      hot1: {ball: {center: [-4, -3], radius: 1}}
      hot2: {ball: {center: [4, -3], radius: 1}}
      hot3: {ball: {center: [-4, 3], radius: 1}}
      hot4: {ball: {center: [4, 3], radius: 1}}
      hot5: {ball: {center: [-4, -9], radius: 1}}
      hot6: {ball: {center: [4, -9], radius: 1}}
      hot7: {ball: {center: [-4, 9], radius: 1}}
      hot8: {ball: {center: [4, 9], radius: 1}}
      hot9: {ball: {center: [0, 0], radius: 1}}
      hot10: {ball: {center: [0, 6], radius: 1}}
      hot11: {ball: {center: [0, -6], radius: 1}}
      warm1: {ball: {center: [-3.2, -6], radius: 0.4}}
      warm2: {ball: {center: [-3.2, 6], radius: 0.4}}
      warm3: {ball: {center: [3.2, -6], radius: 0.4}}
      warm4: {ball: {center: [3.2, 6], radius: 0.4}}
      warm5: {ball: {center: [-3.2, 0], radius: 0.4}}
      warm6: {ball: {center: [3.2, 0], radius: 0.4}}
  time: [0, 3]
  equations:
    - u_t = laplace(u)
  initial:
    u: 0
  boundary:
    hot1: u_n = 5 - u
    hot2: u_n = 5 - u
    hot3: u_n = 5 - u
    hot4: u_n = 5 - u
    hot5: u_n = 5 - u
    hot6: u_n = 5 - u
    hot7: u_n = 5 - u
    hot8: u_n = 5 - u
    hot9: u_n = 5 - u
    hot10: u_n = 5 - u
    hot11: u_n = 5 - u
    warm1: u_n = 1 - u
    warm2: u_n = 1 - u
    warm3: u_n = 1 - u
    warm4: u_n = 1 - u
    warm5: u_n = 1 - u
    warm6: u_n = 1 - u
    all: u_n = 0.1 - u
