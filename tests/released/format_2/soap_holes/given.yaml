problem:
  fields: [u]
  domain:
    polygon: [[0, 0], [1, 0], [1, 1], [0, 1]]
    holes:
      pipe: {ball: {center: [0.5, 0.5], radius: 0.2}}
      notch: {box: [[0.8, 1.1], [-0.1, 0.2]]}
  equations:
    - laplace(u) = 4
  boundary:
    all: u = x^2 + y^2
model: {network: dgm, width: 4, depth: 1, compile: false, steps: 20}
data: {points: 32}
