# Run this with `hopsight plant FILE`.
format: 1
role: plant
wire:
  name: plant
  run: e61a2e036c41
  listen: "127.0.0.1:21703"
  peers:
    a1:
      address: "127.0.0.1:21700"
      key: null
    a2:
      address: "127.0.0.1:21701"
      key: null
    a3:
      address: "127.0.0.1:21702"
      key: null
    collect:
      address: "127.0.0.1:21704"
      key: null
  largest: 271468
  key: null
timing: {realtime: false, period: 1.0, steps: 12, stall_seconds: 20.0, set_up_seconds: 20.8, wait_seconds: 900.0, tick_patience: 1.0}
plant:
  n: 4
  period: 1.0
  sizes: {a1: 1, a2: 1, a3: 1}
  source:
    type: simulated
    options:
      noise: gaussian
      seed: 1
      sizes: {a1: 1, a2: 1, a3: 1}
      truth: true
    arrays:
      A:
        shape: [4, 4]
        data: "0.95 0.0 0.0 0.0 0.0 0.8606 -1.3368 0.0 0.0 0.0941 0.9315 0.0 0.0 0.0 0.0 1.015"
      B:
        shape: [4, 1]
        data: "1.0 0.0 0.0 0.0"
      Q:
        shape: [4, 4]
        data: "0.02 0.0 0.0 0.0 0.0 0.05 0.0 0.0 0.0 0.0 0.06 0.0 0.0 0.0 0.0 0.01"
      u0:
        shape: [1]
        data: "0.0"
      x0:
        shape: [4]
        data: "10.0 5.0 -3.0 2.0"
      P0:
        shape: [4, 4]
        data: "0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0"
      C:
        shape: [3, 4]
        data: "1.0 0.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0"
      D:
        shape: [3, 1]
        data: "0.0 0.0 0.0"
      y0:
        shape: [3]
        data: "0.0 0.0 0.0"
      R:
        shape: [3, 3]
        data: "0.01 0.0 0.0 0.0 0.02 0.0 0.0 0.0 0.01"
    attachment: null
  input:
    constant:
      shape: [1]
      data: "0.1"
    sine:
      shape: [3, 1]
      data: "0.0 0.0 0.0"
    series: null
    feedback: null
    agent: null
    first_estimate:
      shape: [4]
      data: "0.0 0.0 0.0 0.0"
    low:
      shape: [1]
      data: "-inf"
    high:
      shape: [1]
      data: inf
    safe:
      shape: [1]
      data: "0.0"
    hold: 3
  sensor_off: {}
  steps: 12
outages: {}
by_hand: [a1, a2, a3, plant, collect]
