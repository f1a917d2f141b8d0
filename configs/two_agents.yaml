# Two agents: one reads an unstable mode, the other an oscillator, and each needs both.
#
# Example 1 of Millán et al., "Distributed implementation and design for state estimation".
# Its published gains leave no pole beyond 0.8885, hence the rate.
# Ours: the noise levels, the initial state and the observer's settings.
plant:
  A: [[1.05, 0, 0], [0, 0.9954, -0.08757], [0, 0.1248, 0.9945]]
  Q: 1e-4
  x0: [0.05, 5, -5]
agents:
  a1: {measures: [x1], R: 0.01}
  a2: {measures: [x3], R: 0.01}
network: {topology: line}
observer: {method: subspace-poles, rate: 0.89, P0: 100}
run: {steps: 120, seed: 1}
