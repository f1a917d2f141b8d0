# Six agents on links that change every second and never join them all at once.
#
# Scenario 1 of the switching-topologies paper (see docs/methods.md). a3 and a6 read nothing of the state.
# Ours: the period, the faint noise (the scenario has none), and the graphs. As in the paper, the third is
# empty and the four together are connected. Its nonlinear input is left out: the error does not depend on it.
plant:
  time: continuous
  period: 0.01
  A: [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]
  B: [[1], [1], [1]]
  G: [[1], [1], [1]]
  Q: 1e-12
  x0: [2, -3, 4]
agents:
  a1: {C: [[0, 0, 1]], R: 1e-12}
  a2: {C: [[0, 1, 1]], R: 1e-12}
  a3: {C: [[0, 0, 0]], R: 1e-12}
  a4: {C: [[1, 0, 0]], R: 1e-12}
  a5: {C: [[0, 1, 0]], R: 1e-12}
  a6: {C: [[0, 0, 0]], R: 1e-12}
network:
  schedule:
    - {steps: 100, links: [a1 <-> a2, a3 <-> a4]}
    - {steps: 100, links: [a2 <-> a3, a5 <-> a6]}
    - {steps: 100, links: []}
    - {steps: 100, links: [a4 <-> a5, a6 <-> a1]}
observer: {method: switching, P0: 100}
run: {steps: 8000, seed: 1}
