"""A rover among three beacons, and FilterPy's extended filter for it, with Jacobians by hand."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import hopsight

BEACONS = {"east": [9.0, 1.0], "north": [-1.0, 12.0], "west": [-8.0, -3.0]}
Q = np.diag([1e-4, 1e-4, 1e-5])
R = 0.04
P0 = np.diag([0.04, 0.04, 0.01])


def drive(x, u, p):
    return [x[0] + u[0] * np.cos(x[2]), x[1] + u[0] * np.sin(x[2]), x[2] + u[1]]


def distance(x, u, p):
    return [p["scale"] * np.hypot(*(x[:2] - p["at"]))]


def rover(changes=None, steps=120):
    """The agent `wheels` measures both inputs. All stand on a ring."""
    plant = {
        "f": drive,
        "states": ["x", "y", "heading"],
        "inputs": ["distance", "turn"],
        "angles": ["heading"],
        "parameters": {"scale": 1.0},
        "Q": Q,
        "P0": P0,
        "input": {"constant": [0.2, 0.07], "sine": {"amplitude": [0.1, 0.05], "hertz": 0.03}},
    }
    agents = {"wheels": {"inputs": ["distance", "turn"]}}
    agents |= {name: {"h": distance, "parameters": {"at": at}, "R": R} for name, at in BEACONS.items()}
    scenario = hopsight.Scenario(
        plant,
        agents,
        {"topology": "ring", "hops_per_step": "all"},
        observer={"estimate": "filtered", "P0": P0},
        run={"steps": steps},
    )
    return hopsight.load(scenario, changes) if changes else scenario


def ranges_of(run):
    return np.hstack([run.readings[name] for name in BEACONS])


def by_filterpy(ranges, inputs, scale=1.0):
    """Each step's filtered estimate and covariance, its F, and the log-likelihood of all."""
    ekf = ExtendedKalmanFilter(3, 3)
    ekf.x, ekf.P, ekf.Q = np.zeros(3), P0, Q
    ekf.predict_x = lambda u: setattr(ekf, "x", np.array(drive(ekf.x, u, {})))

    def expected(x, at):
        return scale * np.linalg.norm(x[:2] - at, axis=1)

    def jacobian(x, at):
        return np.column_stack([scale**2 * (x[:2] - at) / expected(x, at)[:, None], np.zeros(len(at))])

    steps = []
    log_likelihood = 0.0
    for y, u in zip(ranges, inputs, strict=True):
        if (seen := ~np.isnan(y)).any():
            at = (np.array(list(BEACONS.values()))[seen],)
            ekf.update(y[seen], jacobian, expected, R * np.eye(seen.sum()), at, at)
            log_likelihood -= (
                np.linalg.slogdet(2 * np.pi * ekf.S)[1] + ekf.y @ np.linalg.solve(ekf.S, ekf.y)
            ) / 2
        ekf.F = np.array([[1, 0, -u[0] * np.sin(ekf.x[2])], [0, 1, u[0] * np.cos(ekf.x[2])], [0, 0, 1]])
        steps.append((ekf.x, ekf.P, ekf.F))
        ekf.predict(u)
    return *map(np.array, zip(*steps, strict=True)), log_likelihood
