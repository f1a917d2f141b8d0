# Four agents on a one-way ring track two undamped oscillators, sampled once a second.
#
# Example 3.7.1 of Rodríguez del Nozal's thesis. Its poles are near -3, which is exp(-3) = 0.05 per step.
# Ours: the initial state, the length of the run, and the faint noise. The example has none.
plant:
  time: continuous
  period: 1
  A: [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 2], [0, 0, -2, 0]]
  Q: 1e-8
  x0: [1, 0.5, -0.5, 1]
agents:
  a1: {measures: [x1], R: 1e-8}
  a2: {measures: [x2], R: 1e-8}
  a3: {measures: [x3], R: 1e-8}
  a4: {measures: [x4], R: 1e-8}
network: {topology: directed-ring}
observer: {method: subspace-poles, rate: 0.05, P0: 1}
run: {steps: 30, seed: 1}
