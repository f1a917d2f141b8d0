# A heater on a Modbus controller, which is polled and held at 40 °C.
#
# It needs pymodbus. server.py plays the controller. In this folder:
#
#   python server.py &
#   hopsight run scenario.yaml
plant:
  time: continuous
  period: 0.1
  states: [temperature]
  A: -0.5
  B: 0.2        # each percent of power is worth 0.4 K in the end
  Q: 0.05
  y0: 40        # in a room at 20 °C, half the power holds it at 40 °C
  u0: 50
  source:
    type: python
    object: controller.py:Controller
    parameters: {host: 127.0.0.1, port: 5020}
  input:
    feedback: -5
    from: thermometer
    limits: {low: 0, high: 100}
    safe: 0

agents:
  thermometer: {measures: temperature, R: 0.04}
  display: {}

network:
  links: [thermometer -> display]

observer:
  P0: 400

run:
  steps: 100
