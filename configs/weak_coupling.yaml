# Two barely coupled states: with a tolerance, each agent asks its neighbour instead of straining.
#
# Section 7.2.2 of Rodríguez del Nozal's thesis, which gives A, the sensors and the link. Either sensor
# sees both states, one of them faintly. Try --set observer.tolerance=1e-9 to see what that costs.
# Ours: everything else, and that A is continuous. Read as discrete, it grows a hundredfold in each step.
plant:
  time: continuous
  period: 0.001
  A: [[100, 0.1], [0.1, 100]]
  Q: 1
  x0: [1, -1]
agents:
  a1: {measures: [x1], R: 0.01}
  a2: {measures: [x2], R: 0.01}
network: {topology: line}
observer: {method: subspace-poles, tolerance: 0.01, P0: 1}
run: {steps: 150, seed: 1}
