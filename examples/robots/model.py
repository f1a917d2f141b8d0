"""Robots that drive in a hall. Each has the states x, y and heading, and the inputs speed and turn."""

from math import atan2, cos, hypot, sin


def move(x, u, p):
    """The next state of all robots."""
    following = []
    for (east, north, heading), (speed, turn) in zip(x.reshape(-1, 3), u.reshape(-1, 2), strict=True):
        distance = speed * p["period"]
        midway = heading + turn * p["period"] / 2
        following += [east + distance * cos(midway), north + distance * sin(midway)]
        following.append(heading + turn * p["period"])
    return following


def see(x, u, p):
    """The range and the bearing of the other robots and then of the marks, from the robot `me`."""
    poses = x.reshape(-1, 3).tolist()
    east, north, heading = poses.pop(p["me"])
    readings = []
    for target in [*poses, *p["marks"]]:
        across = target[0] - east
        up = target[1] - north
        distance = hypot(across, up)
        if 0.5 < distance < p["reach"]:
            readings += [p["scale"] * distance, atan2(up, across) - heading]
        else:
            readings += [None, None]
    return readings
