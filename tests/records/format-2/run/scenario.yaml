plant:
  time: discrete
  period: 0.5
  A:
  - [1.0, 0.0]
  - [0.0, 1.0]
  Q: 0.01
  noise: gaussian
  x0: 0.0
  P0: 0.0
  states: [x, y]
  source: {type: simulated}
agents:
  west:
    range:
      states: [x, y]
      anchor: [-5.0, 1.0]
      scale: 1.0
      offset: 0.0
    R: 0.01
    external: false
  east:
    range:
      states: [x, y]
      anchor: [5.0, 4.0]
      scale: 1.0
      offset: 0.0
    bearing:
      states: [x, y]
      anchor: [5.0, 4.0]
    R: [0.01, 0.0001]
    every: 2
    external: false
network: {topology: line, encryption: true}
observer: {method: relay-kalman, estimate: filtered, x0: 0.0, P0: 1.0, gate: 3.0, rate: 0.9, gamma: 1.0, beta: 0.7, p_min: 0.1, chi_max: 200.0}
run: {steps: 20, seed: 0, clock: lockstep, stall_seconds: 20.0, wait_seconds: 900.0, restarts: 3}
collector: {rotate_steps: 10}
requirements: {}
