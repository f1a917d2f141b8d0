# Three simulated robots locate themselves and each other, by odometry and cameras.
#
# In this folder:
#
#   hopsight run scenario.yaml --out hall
#   hopsight smooth hall smoothed.csv
#   hopsight report hall
plant:
  period: 0.2
  states: [x1, y1, heading1, x2, y2, heading2, x3, y3, heading3]
  inputs: [speed1, turn1, speed2, turn2, speed3, turn3]
  angles: [heading1, heading2, heading3]
  f: model.py:move
  parameters:
    period: 0.2
    marks: [[-5, 2], [-5, -2]]    # only the first robot comes near them
    reach: 7                      # of a camera, in metres
    scale: 1.0                    # of its ranges
  Q: [1e-4, 1e-4, 1e-5, 1e-4, 1e-4, 1e-5, 1e-4, 1e-4, 1e-5]    # the wheels slip
  x0: &start [0, -2, 0, 5, 2, 3.14, 10, -2, 0]
  P0: 0.01
  input:                          # they drive in circles, and weave a little
    constant: [0.5, 0.25, 0.4, 0.2, 0.6, 0.3]
    sine: {amplitude: [0, 0.2, 0, 0.2, 0, 0.2], hertz: 0.11}

agents:
  one: &robot
    inputs: [speed1, turn1]
    h: model.py:see
    parameters: {me: 0}
    outputs: [range1, bearing1, range2, bearing2, range3, bearing3, range4, bearing4]
    angles: [bearing1, bearing2, bearing3, bearing4]
    R: [0.01, 4e-4, 0.01, 4e-4, 0.01, 4e-4, 0.01, 4e-4]
  two: {<<: *robot, inputs: [speed2, turn2], parameters: {me: 1}}
  three: {<<: *robot, inputs: [speed3, turn3], parameters: {me: 2}}

network: {topology: line, hops_per_step: all}
observer: {estimate: filtered, x0: *start, P0: 0.01}
run: {steps: 600}
