"""The step of ring11, in lockstep and in real time, and that of a large plant, beside the second release."""

from __future__ import annotations

import resource
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from . import command, floor, plants
from .lockstep import rate
from .measuring import Settings, alternate, judged, row, verdict

_AT_ONCE = {"observer.estimate": "filtered", "network.hops_per_step": "all"}
_FEEDBACK = {"plant.B": [1] + [0] * 21, "plant.input": {"feedback": [-0.1] + [0] * 21, "from": "a1"}}
# Each with the least share of the second release's best rate that it should reach.
_CASES: dict[str, tuple[dict[str, Any], float]] = {
    "as it comes": ({}, 0.9),
    "with `plant.y0: 1`": ({"plant.y0": 1}, 0.9),
    "with 10% loss": ({"faults": [{"links": "all", "loss": 0.1}]}, 0.4),
    "with `filtered` and all hops": (_AT_ONCE, 0.7),
    "the same with feedback": (_AT_ONCE | _FEEDBACK, 0.3),
}
_STARTS = 5
_PACED_SECONDS = 4
_MOST_MISSED = 0.03
_CANAL_STEPS = {"ours": 1_280, "theirs": 160}


def lockstep_rows(settings: Settings) -> Iterator[str]:
    best, *rates = alternate(
        settings, _best_rate, *(partial(rate, changes) for changes, _ in _CASES.values())
    )
    baseline = f"as it comes at {command.SECOND_RELEASE}: {best:,.0f}"
    for (label, (_, least)), ours in zip(_CASES.items(), rates, strict=True):
        yield judged(f"Steps per second, ring11 {label}", f"{ours:,.0f}", baseline, ours / best, least=least)


def paced_rows(settings: Settings) -> Iterator[str]:
    hertz = round(alternate(settings, _best_rate)[0] / 6)
    ours, bare = alternate(
        settings,
        partial(_cpu_per_step, partial(_missed, hertz), hertz),
        partial(_cpu_per_step, lambda steps: floor.missed_share(floor.ring(11), steps, 1 / hertz), hertz),
    )
    what = f"Processor time per agent and step, ring11 at {hertz} Hz"
    yield judged(what, f"{1e6 * ours:.0f} µs", f"a bare paced loop: {1e6 * bare:.0f} µs", ours / bare, most=2)
    missed = float(np.median([_missed(hertz, _PACED_SECONDS * hertz) for _ in range(_STARTS)]))
    target = f"≤ {_MOST_MISSED:.0%}, {verdict(missed <= _MOST_MISSED)}"
    yield row(f"Steps missed there, the median of {_STARTS} starts", f"{missed:.2%}", target=target)


def canal_rows(settings: Settings) -> Iterator[str]:
    """One turn each, since the set-up of a hundred agents takes long."""
    canal = plants.canal(100)
    ours = command.later_rate(canal, _AT_ONCE, _CANAL_STEPS["ours"])
    with command.release(command.SECOND_RELEASE):
        theirs = command.later_rate(canal, _AT_ONCE, _CANAL_STEPS["theirs"])
    what = "Steps per second once settled, a canal of 100 pools with `filtered` and all hops"
    yield judged(what, f"{ours:.3g}", f"at {command.SECOND_RELEASE}: {theirs:.3g}", ours / theirs, least=5)


def _best_rate() -> float:
    with command.release(command.SECOND_RELEASE):
        return rate()


def _missed(hertz: int, steps: int) -> float:
    changes = {"run.clock": "realtime", "plant.period": 1 / hertz, "run.steps": steps}
    summary = command.summary("run", "ring11", changes)
    return float(summary["missed_deadlines"] / summary["steps"])


def _cpu_per_step(run: Callable[[int], object], hertz: int) -> float:
    """Of all processes, for each of eleven agents. A long run less a short one leaves the start out."""

    def used(steps: int) -> float:
        before = _cpu_seconds()
        run(steps)
        return _cpu_seconds() - before

    more = 2 * _PACED_SECONDS * hertz
    return (used(hertz + more) - used(hertz)) / more / 11


def _cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)
