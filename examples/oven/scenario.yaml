# An oven's log as its logger wrote it, with guesses of Q and R for `hopsight fit` to improve.
#
# The data is invented: make_log.py wrote log.csv.
plant:
  period: 1
  states: [air, load]     # temperatures, above the room's
  A: [[0.96, 0.02], [0.01, 0.99]]
  B: [[0.03], [0]]        # per percent of the heater's power
  y0: [21, 21]
  Q: 1
  source:
    type: replay
    file: log.csv
    rename: {CH1: wall, CH2: probe, OUT: input_1}
    missing: [-127]
agents:
  wall: {measures: air, R: 1}
  probe: {measures: load, R: 1}
network:
  links: [wall <-> probe]
  hops_per_step: all
observer: {estimate: filtered, P0: 1}
