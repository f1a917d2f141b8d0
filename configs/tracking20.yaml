# Twenty sensors on a random geometric graph track a target that moves in a plane.
#
# The sensors stand at random in a square of 100 m, and two of them are linked if they are within 32 m. That
# gives 48 links, and 5 hops at most. Each reads the target's position along one random direction, so that
# none can track it alone. The target's velocity is a random walk.
plant:
  period: 0.5
  states: [east, east_speed, north, north_speed]
  A: [[1, 0.5, 0, 0],
      [0, 1,   0, 0],
      [0, 0,   1, 0.5],
      [0, 0,   0, 1]]
  G: [[0.125, 0], [0.5, 0], [0, 0.125], [0, 0.5]]
  Q: 0.25       # of the acceleration in each step
  x0: [50, 0, 50, 0]
  P0: [400, 1, 400, 1]
agents:
  s01: {C: [[-0.94, 0, 0.33, 0]], R: 4}   # at (11, 10)
  s02: {C: [[-0.86, 0, 0.51, 0]], R: 4}   # at (19, 6)
  s03: {C: [[ 0.01, 0, 1.00, 0]], R: 1}   # at (20, 88)
  s04: {C: [[ 0.48, 0, 0.87, 0]], R: 9}   # at (26, 30)
  s05: {C: [[-0.07, 0, 1.00, 0]], R: 1}   # at (27, 66)
  s06: {C: [[ 0.95, 0, 0.31, 0]], R: 1}   # at (32, 92)
  s07: {C: [[ 0.99, 0, 0.12, 0]], R: 4}   # at (35, 51)
  s08: {C: [[ 0.14, 0, 0.99, 0]], R: 9}   # at (39, 19)
  s09: {C: [[-0.95, 0, 0.32, 0]], R: 1}   # at (42, 63)
  s10: {C: [[ 0.35, 0, 0.94, 0]], R: 9}   # at (43, 67)
  s11: {C: [[-1.00, 0, 0.08, 0]], R: 9}   # at (47, 69)
  s12: {C: [[-0.74, 0, 0.67, 0]], R: 4}   # at (52, 59)
  s13: {C: [[ 0.29, 0, 0.96, 0]], R: 4}   # at (56, 15)
  s14: {C: [[ 0.86, 0, 0.51, 0]], R: 1}   # at (60, 73)
  s15: {C: [[ 0.84, 0, 0.54, 0]], R: 9}   # at (64, 41)
  s16: {C: [[ 0.94, 0, 0.35, 0]], R: 4}   # at (68, 85)
  s17: {C: [[ 1.00, 0, 0.06, 0]], R: 9}   # at (81, 9)
  s18: {C: [[ 0.95, 0, 0.31, 0]], R: 9}   # at (86, 44)
  s19: {C: [[ 0.15, 0, 0.99, 0]], R: 4}   # at (89, 78)
  s20: {C: [[-0.37, 0, 0.93, 0]], R: 4}   # at (97, 68)
network:
  links: [
    s01 <-> s02, s01 <-> s04, s01 <-> s08, s02 <-> s04, s02 <-> s08, s03 <-> s05, s03 <-> s06,
    s03 <-> s10, s04 <-> s07, s04 <-> s08, s05 <-> s06, s05 <-> s07, s05 <-> s09, s05 <-> s10,
    s05 <-> s11, s05 <-> s12, s06 <-> s09, s06 <-> s10, s06 <-> s11, s07 <-> s09, s07 <-> s10,
    s07 <-> s11, s07 <-> s12, s07 <-> s15, s08 <-> s13, s09 <-> s10, s09 <-> s11, s09 <-> s12,
    s09 <-> s14, s09 <-> s15, s10 <-> s11, s10 <-> s12, s10 <-> s14, s10 <-> s16, s11 <-> s12,
    s11 <-> s14, s11 <-> s16, s12 <-> s14, s12 <-> s15, s12 <-> s16, s13 <-> s15, s13 <-> s17,
    s14 <-> s16, s14 <-> s19, s15 <-> s18, s16 <-> s19, s18 <-> s20, s19 <-> s20,
  ]
observer:
  x0: [50, 0, 50, 0]
  P0: [400, 1, 400, 1]
run: {steps: 200, seed: 1}
