"""The pendulum of rig.c, as it really is. The angle is 0 when it stands upright."""

from math import cos, sin


def slope(x, u, p):
    _, speed, angle, rate = x
    push = u[0] - p["friction"] * speed + p["bob"] * sin(angle) * (p["pole"] * rate**2 - p["g"] * cos(angle))
    acceleration = push / (p["cart"] + p["bob"] * sin(angle) ** 2)
    return [speed, acceleration, rate, (p["g"] * sin(angle) - cos(angle) * acceleration) / p["pole"]]
