"""Hints to Linux's scheduler for lockstep, where only the throughput counts."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

_CROWD = 4  # nodes per core, from which an uneven share costs less than moving between cores
_CROWD_UNDER_FAULTS = 8  # where a step is mostly arithmetic, which gains less from staying


def tune_for_lockstep(name: str, nodes: Sequence[str], has_faults: bool) -> None:
    """Call it before any thread starts. `nodes` are those of this host, in the scenario's order."""
    with contextlib.suppress(AttributeError, OSError):
        # A thread that wakes then waits for the core, so that fewer switches find more to do.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        cores = sorted(os.sched_getaffinity(0))
        crowd = _CROWD_UNDER_FAULTS if has_faults else _CROWD
        if name in nodes and len(nodes) >= crowd * len(cores):
            # Agents that are listed together tend to be neighbours, and waking another core is slow.
            os.sched_setaffinity(0, {cores[nodes.index(name) * len(cores) // len(nodes)]})
