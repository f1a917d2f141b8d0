"""A plant of 200 states with 100 agents, and `check` of 1,000 agents."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import hopsight

from . import command, plants
from .growth import total_mebibytes
from .measuring import Settings, alternate, judged, row, seconds, verdict

_POOLS = 100
_FIRST_STEPS = {"run.steps": 20}
_AT_ONCE = {"observer.estimate": "filtered", "network.hops_per_step": "all"}
_MOST_MEBIBYTES = 40


def rows(settings: Settings) -> Iterator[str]:
    many, few = alternate(settings, *(partial(_check_seconds, plants.ring(agents)) for agents in (1000, 100)))
    label = "`check` of 1,000 agents with `max_hops: 4`"
    yield judged(label, f"{many:.2f} s", f"of 100: {few:.2f} s", many / few, most=15)

    # One turn each, since the baseline takes minutes.
    canal = plants.canal(_POOLS)
    ours = command.summary("run", canal, _FIRST_STEPS | _AT_ONCE)
    default = command.summary("run", canal, _FIRST_STEPS)
    with command.release(command.FIRST_RELEASE):
        first = command.summary("run", canal, _FIRST_STEPS | {"run.stall_seconds": 300})
    label = f"Steps per second in the first 20, a canal of {_POOLS} pools with `filtered` and `all`"
    rate = ours["steps_per_second"]
    first_rate = first["steps_per_second"]
    yield judged(
        label,
        f"{rate:.3g}",
        f"the default at {command.FIRST_RELEASE}: {first_rate:.3g}",
        rate / first_rate,
        least=10,
    )
    set_up = ours["setup_seconds"]
    first_set_up = first["setup_seconds"]
    yield judged(
        "Its set-up", f"{set_up:.1f} s", f"the same: {first_set_up:.1f} s", set_up / first_set_up, most=0.333
    )
    yield row(
        "The default there today",
        f"{default['steps_per_second']:.3g}, after {default['setup_seconds']:.1f} s",
    )
    share = total_mebibytes(canal, {"run.steps": 100} | _AT_ONCE) / _POOLS
    target = f"≤ {_MOST_MEBIBYTES} MiB, {verdict(share <= _MOST_MEBIBYTES)}"
    yield row("Its memory (PSS) per agent", f"{share:.1f} MiB", target=target)


def _check_seconds(scenario: Path) -> float:
    """With the reading of the file, and without the start of Python."""
    return seconds(lambda: hopsight.check(scenario))
