"""Nonlinear models against FilterPy and against the clock, and how `smooth` grows with the steps."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import hopsight
from hopsight.plant.stepper import Plant
from hopsight.util.arrays import Array

from .measuring import Settings, alternate, judged, row, seconds, verdict

_PERIOD = 0.2
_NUDGE = 1e-6
_SMOOTHED_STEPS = 100_000


def move(x: Array, u: Array, p: dict[str, Any]) -> Array:
    heading = x[2::3] + u[1::2] / 2
    return x + np.column_stack([u[0::2] * np.cos(heading), u[0::2] * np.sin(heading), u[1::2]]).ravel()


def see(x: Array, u: Array, p: dict[str, Any]) -> Array:
    poses = x.reshape(-1, 3)
    apart = np.vstack([np.delete(poses[:, :2], p["me"], axis=0), p["marks"]]) - poses[p["me"], :2]
    bearings = np.arctan2(apart[:, 1], apart[:, 0]) - poses[p["me"], 2]
    return np.column_stack([np.hypot(*apart.T), bearings]).ravel()


def drive(x: Array, u: Array, p: dict[str, Any]) -> Array:
    return x + np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def ranges(x: Array, u: Array, p: dict[str, Any]) -> Array:
    return np.hypot(*(p["marks"] - x[:2]).T)


def rows(settings: Settings) -> Iterator[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield _against_filterpy(settings, "3 states and 3 ranges", _rover, 10_000)
        yield _against_filterpy(settings, "15 states, 2 of 40 outputs", partial(_robots, agents=1), 1_000)
        yield _against_the_clock(settings)
        yield from _smoothing(settings)


def _against_filterpy(
    settings: Settings, what: str, make: Callable[[int], hopsight.Scenario], steps: int
) -> str:
    """A short run is taken from a long one, which leaves the steps of a settled track."""
    long = make(steps + 400)
    short = hopsight.load(long, {"run.steps": 400})

    hopsight.simulate(short)  # for its imports

    def ours() -> float:
        return (_cpu(partial(hopsight.simulate, long)) - _cpu(partial(hopsight.simulate, short))) / steps

    own, theirs = alternate(settings, ours, lambda: _cpu(partial(_filterpy, long)) / (steps + 400))
    figures = f"{1e6 * own:,.0f} µs", f"FilterPy's extended filter: {1e6 * theirs:,.0f} µs"
    return judged(f"A step of `simulate`, {what}", *figures, own / theirs, most=1)


def _against_the_clock(settings: Settings) -> str:
    scenario = _robots(1_000, agents=5)
    (taken,) = alternate(settings, partial(seconds, partial(hopsight.run, scenario)))
    lasts = 1_000 * _PERIOD
    return judged(
        "Five robots in real processes", f"{taken:.1f} s", f"real time: {lasts:g} s", lasts / taken, least=10
    )


def _smoothing(settings: Settings) -> Iterator[str]:
    A = 0.9 * np.eye(15) + 0.04 * (np.eye(15, k=1) + np.eye(15, k=-1))
    scenario = hopsight.Scenario({"A": A, "Q": 1}, {"a": {"C": np.eye(15)[::4], "R": 1}})
    sides = []
    for steps in (_SMOOTHED_STEPS, _SMOOTHED_STEPS // 10):
        run = hopsight.simulate(hopsight.load(scenario, {"run.steps": steps}))
        sides.append(partial(_smooth, str(run.folder)))
    (long, peak), (short, _) = alternate(settings, *sides)
    what = "`smooth`, 100,000 steps of 15 states"
    yield judged(what, f"{long:.1f} s", f"10,000 steps: {short:.1f} s", long / short, most=13)
    yield row(f"{what}, memory", f"{peak:,.0f} MiB", target=f"≤ 1,024 MiB, {verdict(peak <= 1024)}")


def _smooth(folder: str) -> tuple[float, float]:
    """The command's CPU time, and its peak memory in MiB."""
    command = [sys.executable, "-m", "hopsight", "smooth", folder, "smoothed.npz"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"hopsight smooth {folder} has failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def _rover(steps: int) -> hopsight.Scenario:
    marks = np.array([[10.0, 0], [-8, 9], [-3, -12]])
    plant = {"f": drive, "states": ["x", "y", "heading"], "Q": 1e-5, "parameters": {"marks": marks}}
    plant["input"] = {"constant": [0.1, 0.03]}
    agents = {"a": {"h": ranges, "R": 0.01}}
    return _replayed(plant, agents, np.zeros(3), steps, share=1.0)


def _robots(steps: int, agents: int) -> hopsight.Scenario:
    """Five robots among 16 marks. Each camera has 40 outputs, and reads two of them in a step on average."""
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    plant: dict[str, Any] = {
        "f": move,
        "states": [f"{name}{robot}" for robot in range(5) for name in ("x", "y", "heading")],
        "inputs": [f"{name}{robot}" for robot in range(5) for name in ("distance", "turn")],
        "Q": 1e-6,
        "parameters": {"marks": 20 * np.column_stack([np.cos(turns), np.sin(turns)])},
        "input": {"constant": [0.02, 0.02] * 5},
    }
    outputs = [f"{name}{target}" for target in range(20) for name in ("range", "bearing")]
    camera = {"h": see, "outputs": outputs, "angles": outputs[1::2], "R": [0.01, 1e-3] * 20}
    cameras = {f"robot{me}": camera | {"parameters": {"me": me}} for me in range(agents)}
    if agents == 5:
        for me, sensor in enumerate(cameras.values()):
            sensor["inputs"] = plant["inputs"][2 * me : 2 * me + 2]
    x0 = np.array([[5.0 * robot - 10, 0, 0] for robot in range(5)]).ravel()
    return _replayed(plant, cameras, x0, steps, share=0.05)


def _replayed(
    plant: dict[str, Any], agents: dict[str, Any], x0: Array, steps: int, share: float
) -> hopsight.Scenario:
    """The scenario on a recording of its simulated plant, of whose readings this share is kept."""
    network = {"topology": "ring" if len(agents) > 2 else "line", "hops_per_step": "all"}
    observer = {"estimate": "filtered", "x0": x0, "P0": 0.01}
    scenario = hopsight.Scenario(plant, agents, network, observer=observer, period=_PERIOD, x0=x0)
    source = Plant(scenario.plant, False, lambda notice: None)
    readings = np.array([source.advance() for _ in range(steps)])[:, : source.input_rows.start, 0]
    random = np.random.default_rng(0)
    for name, columns in source.rows.items():
        outputs = readings[:, columns][:, : len(scenario.outputs[name].names)]
        outputs[
            (random.random((steps, outputs.shape[1])) > share)[:, np.arange(outputs.shape[1]) // 2 * 2]
        ] = np.nan
    return hopsight.load(scenario, {"plant.source": {"type": "replay", "readings": readings}})


def _filterpy(scenario: hopsight.Scenario) -> None:
    """Its extended filter on the one agent's readings, with the same functions and central differences."""
    ((name, spec),) = scenario.agents.items()
    given = scenario.document.data
    f, h = given["plant"]["f"], given["agents"][name]["h"]
    p = given["plant"]["parameters"] | given["agents"][name].get("parameters", {})
    u = scenario.plant.input.constant
    is_angle = np.isin(np.arange(spec.info.sensor.p), list(spec.info.sensor.angles))
    ekf = ExtendedKalmanFilter(scenario.model.n, 1)
    ekf.x, ekf.P, ekf.Q = scenario.options.x0, scenario.options.P0, scenario.model.Q
    ekf.predict_x = lambda _: setattr(ekf, "x", f(ekf.x, u, p))
    nudges = _NUDGE * np.eye(scenario.model.n)

    def jacobian(function: Callable[..., Array], x: Array) -> Array:
        return np.array([function(x + nudge, u, p) - function(x - nudge, u, p) for nudge in nudges]).T / (
            2 * _NUDGE
        )

    def residual(y: Array, expected: Array) -> Array:
        if not is_angle.any():
            return y - expected
        return np.where(is_angle[seen], (y - expected + np.pi) % (2 * np.pi) - np.pi, y - expected)

    for y in scenario.plant.source.arrays["readings"]:
        seen = np.flatnonzero(~np.isnan(y))
        if len(seen):
            R = spec.info.R[seen][:, seen]
            ekf.update(
                y[seen],
                lambda x, at: jacobian(h, x)[at],
                lambda x, at: h(x, u, p)[at],
                R,
                (seen,),
                (seen,),
                residual,
            )
        ekf.F = jacobian(f, ekf.x)
        ekf.predict()


def _cpu(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
