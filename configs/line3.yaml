# Three agents on a line share a stable mode, a damped oscillator and an unstable mode.
#
# From Rodríguez del Nozal et al., "Data fusion based on subspace decomposition for distributed state
# estimation in multi-hop networks". No agent can estimate the plant alone, and x4 is two hops from a1.
# Ours: the initial state, the observer's settings and the length of the run.
plant:
  A: [[0.95, 0,       0,      0],
      [0,    0.8606, -1.3368, 0],
      [0,    0.0941,  0.9315, 0],
      [0,    0,       0,      1.015]]
  Q: [0.02, 0.05, 0.06, 0.01]
  x0: [10, 5, -3, 2]
agents:
  a1: {measures: [x1], R: 0.01}
  a2: {measures: [x3], R: 0.02}
  a3: {measures: [x4], R: 0.01}
network:
  links: [a1 <-> a2, a2 <-> a3]
observer: {method: relay-kalman, P0: 100}
run: {steps: 500, seed: 1}
