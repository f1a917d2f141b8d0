plant:
  time: discrete
  A:
  - [0.95, 0.0, 0.0, 0.0]
  - [0.0, 0.8606, -1.3368, 0.0]
  - [0.0, 0.0941, 0.9315, 0.0]
  - [0.0, 0.0, 0.0, 1.015]
  B: [1.0, 0.0, 0.0, 0.0]
  Q: [0.02, 0.05, 0.06, 0.01]
  noise: gaussian
  x0: [10.0, 5.0, -3.0, 2.0]
  P0: 0.0
  input: {constant: 0.1, hold: 3}
  source: {type: simulated}
agents:
  a1:
    measures: [x1]
    R: 0.01
    external: false
  a2:
    measures: [x3]
    R: 0.02
    external: false
  a3:
    measures: [x4]
    R: 0.01
    external: false
network:
  links:
  - "a1 <-> a2"
  - "a2 <-> a3"
  encryption: false
observer: {method: relay-kalman, x0: 0.0, P0: 100.0, rate: 0.9, gamma: 1.0, beta: 0.7, p_min: 0.1, chi_max: 200.0}
run: {steps: 12, seed: 1, clock: lockstep, stall_seconds: 20.0, wait_seconds: 900.0, restarts: 3}
faults:
- links: [all]
  loss: 0.2
collector: {}
requirements: {}
