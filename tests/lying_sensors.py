"""Scenarios in which sensors lie."""

import hopsight


def trio(faults=(), steps=1000, seed=1, **observer):
    """Three sensors read one level."""
    noises = {"good": 0.01, "left": 0.04, "right": 0.04}
    return hopsight.Scenario(
        {"A": [[1]], "Q": 0.01},
        {name: {"measures": "x1", "R": R} for name, R in noises.items()},
        network={"topology": "complete"},
        observer=observer,
        faults=list(faults),
        run={"steps": steps, "seed": seed},
    )
