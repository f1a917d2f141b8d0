# Run this with `hopsight node FILE`.
format: 1
role: node
wire:
  name: a1
  run: e61a2e036c41
  listen: "127.0.0.1:21700"
  peers:
    a2:
      address: "127.0.0.1:21701"
      key: null
    plant:
      address: "127.0.0.1:21703"
      key: null
    collect:
      address: "127.0.0.1:21704"
      key: null
  largest: 271468
  key: null
timing: {realtime: false, period: 1.0, steps: 12, stall_seconds: 20.0, set_up_seconds: 20.8, wait_seconds: 900.0, tick_patience: 1.0}
agent:
  card:
    name: a1
    C:
      shape: [1, 4]
      data: "1.0 0.0 0.0 0.0"
    R:
      shape: [1, 1]
      data: "0.01"
    hears: [a2]
    tells: [a2]
    ignore: []
  model:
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
    period: 1.0
    states: [x1, x2, x3, x4]
  options:
    method: relay-kalman
    x0:
      shape: [4]
      data: "0.0 0.0 0.0 0.0"
    P0:
      shape: [4, 4]
      data: "100.0 0.0 0.0 0.0 0.0 100.0 0.0 0.0 0.0 0.0 100.0 0.0 0.0 0.0 0.0 100.0"
    window: 16
    max_hops: null
    within: null
    stop: null
    tolerance: null
    rate: 0.9
    poles: {}
    gamma: 1.0
    beta: 0.7
    p_min: 0.1
    chi_max: 200.0
  D:
    shape: [1, 1]
    data: "0.0"
  y0:
    shape: [1]
    data: "0.0"
  scheduled: false
  given: {}
links:
  seed: 1
  period: 1
  outgoing:
    a2:
      faults:
        losses:
        - - 0.2
          - [0, 4611686018427387904]
        delay: 0
      closed: []
  incoming:
    a2:
      faults:
        losses:
        - - 0.2
          - [0, 4611686018427387904]
        delay: 0
      closed: []
  outages: {}
steers: false
source: null
sensor_off: []
