# A heater on an Arduino, held at 40 °C over a serial port.
#
# Load heater.ino onto the board, give its port below, and put in your own heater's numbers. Then:
#
#   hopsight run scenario.yaml
plant:
  time: continuous
  period: 0.1
  states: [temperature]
  A: -0.05      # it cools with a time constant of 20 s
  B: 0.02       # each percent of power is worth 0.4 K in the end
  Q: 0.01
  y0: 40        # in a room at 20 °C, half the power holds it at 40 °C
  u0: 50
  source: {type: serial, port: /dev/ttyACM0, counter: true}
  input:
    feedback: -8.3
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
