# Four agents with bounded process noise and exact sensors: a higher gamma lowers the error.
#
# Example 4.5.2 of Rodríguez del Nozal's thesis. It bounds the process noise by 0.6, and uniform noise
# within ±0.6 has the variance 0.12.
# Ours: that the noise is uniform, the faint sensor noise (R cannot be 0), the initial state, the length of
# the run, and the graph, which is that of bounded_sensor_noise.
plant:
  A: [[0.95, 0,       0,      0],
      [0,    0.8606, -1.3368, 0],
      [0,    0.0941,  0.9315, 0],
      [0,    0,       0,      1.015]]
  Q: 0.12
  noise: uniform
  x0: [40, 60, -10, 20]
agents:
  a1: {measures: [x1], R: 1e-8}
  a2: {measures: [x2], R: 1e-8}
  a3: {measures: [x3], R: 1e-8}
  a4: {measures: [x4], R: 1e-8}
network:
  links: [a1 <-> a2, a1 <-> a3, a2 <-> a4, a3 <-> a4]
observer: {method: subspace-lq, gamma: 1, P0: 1000}
run: {steps: 300, seed: 1}
