# Two nonlinear tanks in rig.py, brought to a level of 1 m with a model that is linear around it.
#
# In this folder:
#
#   hopsight run scenario.yaml
plant:
  time: continuous
  period: 0.5
  states: [upper, lower]
  A: [[-0.05, 0], [0.05, -0.05]]
  B: [[0.2], [0]]
  C: [[1, 0], [0, 1]]
  outputs: [upper_gauge, lower_gauge]
  Q: 4e-6
  y0: [1, 1]    # what the gauges read at the operating point
  u0: 0.5       # and the pump's power there
  source:
    type: python
    object: rig.py:Tanks
    parameters: {levels: [0.7, 0.8], period: 0.5}
  input:
    feedback: [[-1.5, -2]]
    from: bottom
    limits: {low: 0, high: 1}
    safe: 0     # pump off

agents:
  top: {measures: upper_gauge, R: 1e-4}
  bottom: {measures: lower_gauge, R: 1e-4}

network:
  links: [top <-> bottom]

observer:
  P0: 0.1

run:
  steps: 400

requirements:
  max_mse: 1e-4
