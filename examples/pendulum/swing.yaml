# The same pendulum with its nonlinear model. It is simulated, and let go at 90 degrees.
plant:
  time: continuous
  period: 0.02
  states: [position, speed, angle, rate]
  inputs: [force]
  angles: [angle]
  f: model.py:slope
  parameters: {cart: 1.0, bob: 0.2, pole: 1.0, g: 9.81, friction: 0.1}
  Q: [0, 2e-4, 0, 2e-4]
  x0: [0, 0, 1.571, 0]

agents:
  cart: {measures: position, R: 4e-6}
  pole: {measures: angle, angles: angle, R: 4e-6}

network:
  links: [cart <-> pole]

observer:
  x0: [0, 0, 1.5, 0]
  P0: 0.01

run:
  steps: 250
