"""What every collector does with the processes' reports: check them, and hand them to the recorder."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from hopsight.health.earlier_releases import with_kind
from hopsight.health.kinds import processes
from hopsight.health.notice import Notice
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.util.reserved_names import PLANT
from hopsight.util.serialization import to_plain
from hopsight.wire.messages import Amendment, Done, Ready, Rows, SourceRoute
from hopsight.wire.transport import Transport

SILENT_SECONDS = 3.0  # in real time, before a process is reported and no longer waited for
LONGEST_TEXT = 2_000
_RECENT_NOTICES = 256


class Intake:
    """Records reports, and keeps each process's statistics. It judges no time limit."""

    def __init__(self, transport: Transport, recorder: Recorder, listener: ProgressListener) -> None:
        self._transport = transport
        self._recorder = recorder
        self._listener = listener
        self._recent_notices: deque[tuple[str, Notice]] = deque(maxlen=_RECENT_NOTICES)

    def count_rows(self, sender: str, rows: Rows) -> int:
        """How many there are. Malformed rows are rejected, and count as none."""
        count, rest = divmod(len(rows.data), 8 * self._recorder.description.widths[sender])
        if rest or not count or rows.count not in (0, count) or np.isinf(np.frombuffer(rows.data)).any():
            self._transport.reject(f"rows from {sender}", "they are of the wrong size, or not finite")
            return 0
        return count

    def store(self, sender: str, rows: Rows) -> None:
        self._recorder.rows(sender, rows.step, rows.data)
        statistics = self._recorder.processes[sender]
        is_new_life = rows.life not in statistics.lives
        statistics.lives[rows.life] = rows.counts
        is_another_life = statistics.state == "dead" and is_new_life
        if statistics.state == "silent" or is_another_life:
            statistics.state = "running"
            self._recorder.notice(sender, processes.heard_again().at(rows.step))

    def amend(self, sender: str, amendment: Amendment) -> None:
        try:
            if sender not in (PLANT, amendment.agent):
                raise ValueError("they are of another agent's sensor")
            self._recorder.amend(amendment.agent, amendment.step, amendment.data)
        except ValueError as fault:
            self._transport.reject(f"amended readings from {sender}", str(fault))

    def notice(self, sender: str, notice: Notice) -> None:
        notice = with_kind(sender, replace(notice, text=notice.text[:LONGEST_TEXT]))
        if (sender, notice) in self._recent_notices:
            return  # it was sent again after a connection broke
        self._recent_notices.append((sender, notice))
        try:
            self._recorder.notice(sender, notice)
        except ValueError as fault:
            self._transport.reject(f"a notice from {sender}", str(fault))
        is_news = notice.level == "info" and not notice.is_a(
            processes.recap, processes.holding, processes.steering
        )
        if sender == PLANT and is_news and self._recorder.description.live:
            self._listener.tell(notice.text)

    def ready(self, sender: str, ready: Ready) -> None:
        statistics = self._recorder.processes[sender]
        running = self._recorder.began is not None
        is_news = statistics.pid != ready.pid or statistics.state != "running"
        if running and statistics.pid not in (None, ready.pid):
            statistics.restarts += 1
        statistics.pid = ready.pid
        statistics.state = "running" if running else "ready"
        if ready.sources or ready.current:
            self._note_sources(sender, ready.sources)
        if running and is_news:
            self._recorder.summarise()

    def done(self, sender: str, done: Done) -> None:
        statistics = self._recorder.processes[sender]
        statistics.lives[done.life] = done.counts
        if done.sources is not None:
            self._note_sources(sender, done.sources)
        if done.status in ("completed", "crashed"):
            statistics.state = "done" if done.status == "completed" else done.status

    def mark(self, process: str, state: str, warning: Notice) -> None:
        """Puts a process into a state that is worth one warning."""
        statistics = self._recorder.processes[process]
        if statistics.state != state:
            statistics.state = state
            self._recorder.notice(process, warning.at(self._recorder.progress[process]))

    def _note_sources(self, sender: str, sources: dict[str, SourceRoute]) -> None:
        self._recorder.processes[sender].sources = {name: to_plain(route) for name, route in sources.items()}
