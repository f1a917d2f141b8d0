# Run this with `hopsight collect FILE`.
format: 1
role: collect
wire:
  name: collect
  run: e61a2e036c41
  listen: "127.0.0.1:21704"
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
    plant:
      address: "127.0.0.1:21703"
      key: null
  largest: 271468
  key: null
timing: {realtime: false, period: 1.0, steps: 12, stall_seconds: 20.0, set_up_seconds: 20.8, wait_seconds: 900.0, tick_patience: 1.0}
blueprint:
  description:
    name: line3
    method: relay-kalman
    states: [x1, x2, x3, x4]
    period: 1.0
    u0:
      shape: [1]
      data: "0.0"
    steps: 12
    realtime: false
    live: false
    model_is_exact: true
    has_deviations: true
    agents:
      a1:
        host: local
        outputs: [x1]
        C:
          shape: [1, 4]
          data: "1.0 0.0 0.0 0.0"
        D:
          shape: [1, 1]
          data: "0.0"
        y0:
          shape: [1]
          data: "0.0"
        noise:
          shape: [1]
          data: "0.01"
        spread:
          shape: [1]
          data: "0.02655619843226522"
        own_source: false
        limit_mse: 0.587153330717575
        predicted_mse: 0.587153330717575
        sources:
          a2: {hops: 1, via: a2}
          a3: {hops: 2, via: a2}
        outages: []
      a2:
        host: local
        outputs: [x3]
        C:
          shape: [1, 4]
          data: "0.0 0.0 1.0 0.0"
        D:
          shape: [1, 1]
          data: "0.0"
        y0:
          shape: [1]
          data: "0.0"
        noise:
          shape: [1]
          data: "0.02"
        spread:
          shape: [1]
          data: "0.07651700107595298"
        own_source: false
        limit_mse: 0.440307739756491
        predicted_mse: 0.440307739756491
        sources:
          a1: {hops: 1, via: a1}
          a3: {hops: 1, via: a3}
        outages: []
      a3:
        host: local
        outputs: [x4]
        C:
          shape: [1, 4]
          data: "0.0 0.0 0.0 1.0"
        D:
          shape: [1, 1]
          data: "0.0"
        y0:
          shape: [1]
          data: "0.0"
        noise:
          shape: [1]
          data: "0.01"
        spread:
          shape: [1]
          data: "0.016399862207599123"
        own_source: false
        limit_mse: 0.5989687181098112
        predicted_mse: 0.5989687181098112
        sources:
          a2: {hops: 1, via: a2}
          a1: {hops: 2, via: a2}
        outages: []
    plant_host: local
    links:
    - [a1, a2]
    - [a2, a1]
    - [a2, a3]
    - [a3, a2]
    faults:
    - - "2 links: 20% loss"
      - 0
      - 4611686018427387904
    requirements: {}
    warnings: []
  scenario: "plant:\n  time: discrete\n  A:\n  - [0.95, 0.0, 0.0, 0.0]\n  - [0.0, 0.8606, -1.3368, 0.0]\n  - [0.0, 0.0941, 0.9315, 0.0]\n  - [0.0, 0.0, 0.0, 1.015]\n  B: [1.0, 0.0, 0.0, 0.0]\n  Q: [0.02, 0.05, 0.06, 0.01]\n  noise: gaussian\n  x0: [10.0, 5.0, -3.0, 2.0]\n  P0: 0.0\n  input: {constant: 0.1, hold: 3}\n  source: {type: simulated}\nagents:\n  a1:\n    measures: [x1]\n    R: 0.01\n    external: false\n  a2:\n    measures: [x3]\n    R: 0.02\n    external: false\n  a3:\n    measures: [x4]\n    R: 0.01\n    external: false\nnetwork:\n  links:\n  - \"a1 <-> a2\"\n  - \"a2 <-> a3\"\n  encryption: false\nobserver: {method: relay-kalman, x0: 0.0, P0: 100.0, rate: 0.9, gamma: 1.0, beta: 0.7, p_min: 0.1, chi_max: 200.0}\nrun: {steps: 12, seed: 1, clock: lockstep, stall_seconds: 20.0, wait_seconds: 900.0, restarts: 3}\nfaults:\n- links: [all]\n  loss: 0.2\ncollector: {}\nrequirements: {}\n"
  matrices: {}
