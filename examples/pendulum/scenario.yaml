# Two agents with one sensor each balance the nonlinear pendulum of rig.c.
#
# In this folder:
#
#   cc -O2 -o rig rig.c -lm
#   ./rig &
#   hopsight run scenario.yaml
plant:
  time: continuous
  period: 0.02
  states: [position, speed, angle, rate]
  A:            # linear around upright: a 1 kg cart, and 0.2 kg on a pole of 1 m
    - [0, 1, 0, 0]
    - [0, -0.1, -1.962, 0]
    - [0, 0, 0, 1]
    - [0, 0.1, 11.772, 0]
  B: [[0], [1], [0], [-1]]
  G: [[0], [1], [0], [-1]]
  Q: 2e-4       # the force is off by 0.1 N in each step
  source: {type: udp, listen: "127.0.0.1:5005", counter: true}
  input:
    feedback: [[2.88, 4.56, 44.16, 13.48]]    # LQ, with weights 10, 1, 10, 1 and 1 on the force
    from: pole  # its own sensor does not show where the cart is
    limits: {low: -20, high: 20}
    safe: 0
    hold: 10

agents:
  cart: {measures: position, R: 4e-6}
  pole: {measures: angle, R: 4e-6}

network:
  links: [cart <-> pole]

observer:
  P0: 0.01

run:
  steps: 500
  clock: lockstep   # this rig waits for each reply. One that keeps its own time needs realtime
