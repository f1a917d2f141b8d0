"""Writes a run folder as the data arrives. The collector and the simulator both use it."""

from __future__ import annotations

import io
import json
import time
from collections import deque
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RunFailed
from ..util.notices import Notice
from ..util.reserved_names import PLANT
from ..util.serialization import to_plain
from . import layout
from .data_files import DataFiles
from .folder import RunFolder
from .progress import ProgressListener
from .reader import Run, open_run
from .summary import add_measurements, as_json, new_statistics, outline

_SUMMARY_SECONDS = 2.0
_MOST_WARNINGS = 30  # in the summary and on the terminal; the logs have all


class Recorder:
    """`progress` is each process's next step. The logs of those `with_own_log` arrive whole, by `log`."""

    def __init__(
        self,
        metadata: layout.RunMetadata,
        out: Path | None,
        progress_listener: ProgressListener,
        with_own_log: Collection[str] = (),
    ) -> None:
        self.description = description = metadata.description
        self.processes = new_statistics(description)
        self.progress = dict.fromkeys(description.widths, 0)
        self.last_step: int | None = None  # rows from here on are not kept
        self.rejected = 0
        self.began: float | None = None
        self._progress_listener, self._with_own_log = progress_listener, with_own_log
        self._lengths = dict(self.progress)
        self._newest: dict[str, tuple[int, bytes]] = {}
        self._recent_plant: deque[tuple[int, bytes]] = deque(maxlen=16)
        self._amendments: dict[str, list[tuple[str, int, bytes]]] = {name: [] for name in self.progress}
        self._warnings: list[str] = []
        self._dropping = False
        self._created = self._ended = self._summarised = time.monotonic()
        self._folder = folder = RunFolder(out, description.name, in_background=description.realtime)
        self.path = folder.path
        folder.replace(
            layout.DESCRIPTION, as_json({"format": layout.FORMAT} | to_plain(description, text=True))
        )
        folder.reserve(2 * len(as_json(self._summary())) + 2**16)
        folder.replace(layout.SCENARIO, metadata.scenario.encode())
        if metadata.matrices:
            arrays: dict[str, Any] = metadata.matrices
            np.savez(packed := io.BytesIO(), **arrays)
            folder.replace(layout.MATRICES, packed.getvalue())
        for process in self.progress:
            folder.append(layout.log_file(process), b"")

    def begin(self, set_up_since: float) -> None:
        """Set-up has ended."""
        self._created, self.began = set_up_since, time.monotonic()
        for statistics in self.processes.values():
            statistics.state = "running"
        self.summarise()

    def rows(self, process: str, step: int, data: bytes) -> None:
        """Steps that were passed over become NaN."""
        width = self.description.widths[process]
        count = len(data) // (8 * width)
        self.progress[process] = step + count
        self._ended = time.monotonic()
        if process == PLANT:
            self._recent_plant.append((step, data))
        self._newest[process] = step, data
        if self.last_step is not None:
            count = min(count, self.last_step - step)
        if self._folder.overloaded:
            if not self._dropping:
                self.warn(
                    "The disk cannot keep up. The run goes on, and steps that do not fit are stored as NaN."
                )
            self._dropping = True
        elif count > 0:
            unknown = (step - self._lengths[process]) * width
            self._folder.append(layout.data_file(process), data[: 8 * width * count], unknown)
            self._lengths[process] = step + count
            self._apply_amendments(process)

    def amend(self, agent: str, step: int, data: bytes) -> None:
        """Replaces the agent's readings from `step` on. Their rows may have come, or may be yet to come."""
        facts = self.description.agents.get(agent)
        size = 0 if facts is None else 8 * len(facts.C)
        if not size or not data or len(data) % size or np.isinf(np.frombuffer(data)).any():
            raise ValueError("they are of no agent's sensor, of the wrong size, or not finite")
        holder = self.description.holder(agent)
        for index, start in enumerate(range(0, len(data), size)):
            self._amendments[holder].append((agent, step + index, data[start : start + size]))
        self._apply_amendments(holder)

    def _apply_amendments(self, holder: str) -> None:
        waiting = []
        for agent, step, reading in self._amendments[holder]:
            if step >= self._lengths[holder]:
                waiting.append((agent, step, reading))
                continue
            place = (
                step * self.description.widths[holder] + self.description.columns[holder][f"y_{agent}"].start
            )
            self._folder.overwrite(layout.data_file(holder), 8 * place, reading)
        self._amendments[holder] = waiting

    def notice(self, process: str, notice: Notice) -> None:
        self._folder.append(
            layout.EVENTS, f"{json.dumps({'process': process} | to_plain(notice))}\n".encode()
        )
        if process not in self._with_own_log:
            self.log(
                process, f"{time.strftime('%H:%M:%S')} {notice.level} step {notice.step}: {notice.text}\n"
            )
        if notice.level == "warning":
            self.warn(f"{process}, step {notice.step:,}: {notice.text}")

    def warn(self, text: str) -> None:
        if len(self._warnings) <= _MOST_WARNINGS:
            enough = len(self._warnings) == _MOST_WARNINGS
            self._warnings.append(
                f"Further warnings are only in {layout.EVENTS} and the logs." if enough else text
            )
            self._progress_listener.warn(self._warnings[-1])

    def log(self, process: str, text: str) -> None:
        self._folder.append(layout.log_file(process), text.encode(errors="replace"))

    def keep_up(self) -> None:
        """Call it often. Raises RunFailed if the disk has failed."""
        self._folder.check()
        if self.began is not None and time.monotonic() - self._summarised > _SUMMARY_SECONDS:
            self.summarise()
        self._progress_listener.show(self)

    def summarise(self) -> None:
        self._summarised = time.monotonic()
        self._folder.replace(layout.SUMMARY, as_json(self._summary()))

    @property
    def step(self) -> int:
        """How far the foremost agent has come."""
        return max(self.progress[name] for name in self.description.agents)

    def recent_error(self, agent: str) -> float | None:
        """The mean squared error over some of the agent's newest rows."""
        if agent not in self._newest:
            return None
        first, estimates = self._part(agent, "estimate", self._newest[agent])
        for batch in reversed(self._recent_plant):
            start, truth = self._part(PLANT, "truth", batch)
            low, high = max(first, start), min(first + len(estimates), start + len(truth))
            if low < high:
                with np.errstate(all="ignore"):
                    error = np.sum(
                        (truth[low - start : high - start] - estimates[low - first : high - first]) ** 2
                    )
                return float(error / (high - low)) if np.isfinite(error) else None
        return None

    def finish(self, status: str, reason: str | None = None, steps: int | None = None) -> Run:
        """Closes the folder. Raises RunFailed, with the folder, if the status is failed."""
        self._folder.drain()
        try:
            self._folder.check()
        except RunFailed as failure:
            status, reason, steps = "failed", str(failure), None
        stored = DataFiles(self.path, self.description)
        summary = self._summary() | {"status": status, "reason": reason}
        summary["steps"] = stored.steps() if steps is None else steps
        for warning in add_measurements(summary, stored):
            self._progress_listener.warn(warning)
        self._folder.close(as_json(summary))
        if status == "failed":
            raise RunFailed(str(reason), self.path)
        self._folder.check()
        return open_run(self.path)

    def _part(self, process: str, part: str, batch: tuple[int, bytes]) -> tuple[int, np.ndarray]:
        rows = np.frombuffer(batch[1]).reshape(-1, self.description.widths[process])
        return batch[0], rows[:, self.description.columns[process][part]]

    def _summary(self) -> dict[str, Any]:
        summary = outline(self.description, self.processes)
        summary["steps"] = self.step
        summary["warnings"] += self._warnings
        summary["collector"]["rejected"] = self.rejected
        if self.began is not None:
            summary["setup_seconds"] = self.began - self._created
            if self._ended > self.began:
                summary["steps_per_second"] = self.step / (self._ended - self.began)
        return summary
