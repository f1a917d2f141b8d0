"""Scenarios in which sensors lie."""

import numpy as np

import hopsight
from hopsight.records.events import read_events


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


def mean_error(run):
    return np.mean([agent["mse"] for agent in run.summary["agents"].values()])


def left_out(run):
    """What the agents leave out at the end, each distinct answer once."""
    return {tuple(agent["left_out"]) for agent in run.summary["agents"].values()}


def verdicts(run, agent):
    kinds = ("outvoted", "left-out", "taken-back")
    return [
        event for event in read_events(run.folder) if event["process"] == agent and event["kind"] in kinds
    ]
