# The levels of two tanks on an OPC UA server, each with the time at which it was read.
#
# It needs asyncua. server.py plays the server. In this folder:
#
#   python server.py &
#   hopsight run scenario.yaml
plant:
  time: continuous
  period: 0.1
  states: [upper, lower]
  A: [[-0.5, 0], [0.5, -0.5]]
  Q: 1e-3
  y0: 1
  source:
    type: python
    object: levels.py:Levels
    parameters:
      url: opc.tcp://127.0.0.1:48400
      nodes: {"ns=2;s=Upper": top, "ns=2;s=Lower": bottom}

agents:
  top: {measures: upper, R: 4e-4}
  bottom: {measures: lower, R: 4e-4}

network:
  links: [top <-> bottom]

run:
  steps: 100
