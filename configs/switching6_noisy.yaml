# Six noisy agents on a network that changes shape every second but stays connected.
#
# Scenario 2 of the switching-topologies paper (see docs/methods.md), with its chi as the bound.
# Its sensor noise has power 0.05, so one reading per 0.01 s has the variance 0.05 / 0.01 = 5.
# Ours: the period and the three graphs. The paper's nonlinear input is left out.
plant:
  time: continuous
  period: 0.01
  A: [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]
  B: [[1], [1], [1]]
  G: [[1], [1], [1]]
  Q: 0.05
  x0: [2, -3, 4]
agents:
  a1: {C: [[0, 0, 1]], R: 5}
  a2: {C: [[0, 1, 1]], R: 5}
  a3: {C: [[0, 0, 0]], R: 5}
  a4: {C: [[1, 0, 0]], R: 5}
  a5: {C: [[0, 1, 0]], R: 5}
  a6: {C: [[0, 0, 0]], R: 5}
network:
  schedule:
    - {steps: 100, links: [a1 <-> a2, a2 <-> a3, a3 <-> a4, a4 <-> a5, a5 <-> a6]}
    - {steps: 100, links: [a1 <-> a2, a1 <-> a3, a1 <-> a4, a1 <-> a5, a1 <-> a6]}
    - {steps: 100, links: [a1 <-> a3, a3 <-> a5, a5 <-> a2, a2 <-> a4, a4 <-> a6]}
observer: {method: switching-hinf, chi_max: 177.464, P0: 100}
run: {steps: 3000, seed: 1}
