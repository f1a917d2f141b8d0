# One of five thermometers on a ring drifts, and every agent finds out which.
#
# From step 200 the best thermometer reads 0.005 K more in each step. Compare no defence, the gate and liars:
#   hopsight compare drifting --runs 10 --methods relay-kalman --sweep 'observer=[{}, {gate: 3}, {liars: 1}]'
# Ours: all of it.
plant:
  states: [temperature]   # of a hall, in kelvin above its set point
  A: 0.995
  Q: 0.001
agents:
  door: {measures: temperature, R: 0.04}
  window: {measures: temperature, R: 0.04}
  middle: {measures: temperature, R: 0.01}
  stairs: {measures: temperature, R: 0.04}
  roof: {measures: temperature, R: 0.09}
network: {topology: ring}
observer: {liars: 1}
faults:
  - {agent: middle, drift: 0.005, during: [200]}
run: {steps: 600, seed: 1}
