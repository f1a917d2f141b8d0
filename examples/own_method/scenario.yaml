# A method of your own, in the 20 lines of mine.py, on a ring that loses a fifth of its messages.
#
# Each agent averages its own and its neighbours' information, and then adds its reading. In this folder:
#
#   hopsight run scenario.yaml
#   hopsight compare scenario.yaml --runs 20 --methods mine.py:Mine,icf,relay-kalman
plant:
  period: 0.1
  states: [east, east_speed, north, north_speed]
  A: [[1, 0.1, 0, 0],
      [0, 1,   0, 0],
      [0, 0,   1, 0.1],
      [0, 0,   0, 1]]
  Q: [0.0001, 0.01, 0.0001, 0.01]
  P0: 10
agents:
  a: {measures: east, R: 0.25}
  b: {measures: north, R: 0.25}
  c: {measures: east, R: 1}
  d: {measures: north, R: 1}
network: {topology: ring}
observer:
  method: mine.py:Mine
  P0: 10
faults:
  - {links: all, loss: 0.2}
run: {steps: 300}
