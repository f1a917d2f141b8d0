# Four agents with bounded sensor noise: a higher gamma settles sooner and lets more noise in.
#
# Example 4.5.1 of Rodríguez del Nozal's thesis. It bounds the sensors' noise by 0.8, 0.9, 0.7 and 0.6,
# and has no process noise. Uniform noise within ±b has the variance b² / 3.
# Ours: that the noise is uniform, the initial state, the length of the run, and the graph. It fits the
# thesis's text: a4 hears of x2 and x3 from one hop away, and of x1 from two.
plant:
  A: [[0.95, 0,       0,      0],
      [0,    0.8606, -1.3368, 0],
      [0,    0.0941,  0.9315, 0],
      [0,    0,       0,      1.015]]
  Q: 0
  noise: uniform
  x0: [40, 60, -10, 20]
agents:
  a1: {measures: [x1], R: 0.213333}
  a2: {measures: [x2], R: 0.27}
  a3: {measures: [x3], R: 0.163333}
  a4: {measures: [x4], R: 0.12}
network:
  links: [a1 <-> a2, a1 <-> a3, a2 <-> a4, a3 <-> a4]
observer: {method: subspace-lq, gamma: 1, P0: 1000}
run: {steps: 300, seed: 1}
