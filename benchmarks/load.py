"""Real time under load: a larger cluster, loss, a stall, and relaying within the step."""

from __future__ import annotations

import json
import os
import signal
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import command, floor, lockstep, realtime
from .measuring import Settings, alternate, missed_row, row, verdict

_SECONDS = 5
_STARTS = 5
_FROZEN_SECONDS = 1.0


def rows(settings: Settings) -> Iterator[str]:
    rate = alternate(settings, lockstep.rate)[0]
    hertz = round(rate / 8)
    bare_ring = partial(floor.missed_share, floor.ring(11), _SECONDS * hertz, 1 / hertz)
    starts = [(_missed(hertz), bare_ring()) for _ in range(_STARTS)]
    ours, bare = max(starts, key=lambda start: start[0] - start[1])
    yield missed_row(f"Deadlines missed, ring11 at {hertz} Hz, the worst of {_STARTS} starts", ours, bare, 2)

    hertz = round(rate / 12)
    behind = alternate(settings, partial(_seconds_behind, hertz))[0]
    what = f"Time behind after half of ring11 is frozen for {_FROZEN_SECONDS:g} s, at {hertz} Hz"
    yield row(what, f"{behind:.2f} s", target=f"≤ 3 s, {verdict(behind <= 3)}")

    bare_line = partial(floor.missed_share, realtime.LINE, 4_000, 1e-3)
    (ours, _, _), bare = alternate(settings, partial(realtime.paced, 1_000, loss=0.05), bare_line)
    yield missed_row("Deadlines missed, three agents at 1 kHz with 5% loss", ours, bare, 5)

    whole = alternate(settings, _share_with_all_readings)[0]
    what = "Estimates that hold every reading of their own step, ring11 at 50 Hz with all hops"
    yield row(what, f"{whole:.2%}", target=f"≥ 99%, {verdict(whole >= 0.99)}")


def _paced(hertz: float, seconds: float = _SECONDS) -> dict[str, Any]:
    return {"run.clock": "realtime", "plant.period": 1 / hertz, "run.steps": round(seconds * hertz)}


def _missed(hertz: int) -> float:
    summary = command.summary("run", "ring11", _paced(hertz))
    return float(summary["missed_deadlines"] / summary["steps"])


def _seconds_behind(hertz: int) -> float:
    """From the end of the freeze until half a second passes in which no agent misses a deadline."""

    def freeze(out: Path) -> None:
        summary = out / "summary.json"
        for _ in range(100 * command.LONGEST_SECONDS):
            if summary.exists():
                break
            time.sleep(0.01)
        time.sleep(2)
        pids = [agent["pid"] for agent in json.loads(summary.read_text())["agents"].values()][::2]
        for number, pause in ((signal.SIGSTOP, _FROZEN_SECONDS), (signal.SIGCONT, 0)):
            for pid in pids:
                os.kill(pid, number)
            time.sleep(pause)

    latency = command.stored("ring11", _paced(hertz, 8), freeze)["latency"].max(axis=0)
    frozen = int(np.argmax(latency > _FROZEN_SECONDS / 2))
    late = np.flatnonzero(latency[frozen:] > 1 / hertz)
    calm = np.flatnonzero(np.diff(late) > hertz / 2)
    last = late[calm[0]] if len(calm) else late[-1]
    return float(last / hertz + latency[frozen + last] - _FROZEN_SECONDS)


def _share_with_all_readings() -> float:
    """ring11's sensors are so precise that one missing reading shows in `std` at once."""
    changes = _paced(50) | {"network.hops_per_step": "all", "observer.estimate": "filtered"}
    largest = command.stored("ring11", changes)["std"].max(axis=2)
    return float(np.mean(largest < 10 * np.nanmin(largest)))
