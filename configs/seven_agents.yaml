# Seven agents read one state each, and get the rest from their direct neighbours.
#
# Example 2 of Millán et al., "Distributed implementation and design for state estimation".
# Ours: the noise levels, the initial state, the observer's settings, and the graph. It fits the paper's
# text: a2 has four neighbours, a5 has two, and each agent sees the whole plant together with its neighbours.
plant:
  A: [[0.95, 0,      0,        0],
      [0,    0.9954, -0.08757, 0],
      [0,    0.1248, 0.9945,   0],
      [0,    0,      0,        1.0015]]
  Q: 1e-4
  x0: [8, 5, -5, 2]
agents:
  a1: {measures: [x1], R: 0.01}
  a2: {measures: [x2], R: 0.01}
  a3: {measures: [x4], R: 0.01}
  a4: {measures: [x1], R: 0.01}
  a5: {measures: [x3], R: 0.01}
  a6: {measures: [x1], R: 0.01}
  a7: {measures: [x4], R: 0.01}
network:
  links: [a1 <-> a2, a1 <-> a3, a2 <-> a3, a2 <-> a4, a3 <-> a4, a2 <-> a7, a5 <-> a6, a5 <-> a7, a6 <-> a7]
observer: {method: subspace-poles, rate: 0.89, P0: 100}
run: {steps: 200, seed: 1}
