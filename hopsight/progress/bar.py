"""A progress bar on stderr, for a terminal or a notebook. It needs no thread, so its process may fork."""

from __future__ import annotations

import sys
import time

_QUIET_SECONDS = 1.0  # short work shows no bar
_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 5.0
_WIDTH = 30


class ProgressBar:
    """Redraws one line, and takes it away at the end. A file or a pipe gets lines only with `log`."""

    def __init__(self, label: str, log: bool = False, hidden: bool = False) -> None:
        self._label = label
        is_watched = "ipykernel" in type(sys.stderr).__module__ or bool(sys.stderr and sys.stderr.isatty())
        self._redraws = is_watched and not hidden
        self._logs = log and not self._redraws
        self._began = time.monotonic()
        self._due = self._began + (_QUIET_SECONDS if self._redraws else _LOG_SECONDS)
        self._shown = ""

    def show(self, share: float) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        elapsed = now - self._began
        left = f", about {_duration(elapsed * (1 - share) / share)} left" if share else ""
        figures = f"{share:.0%} in {_duration(elapsed)}{left}"
        if self._redraws:
            bar = ("#" * int(share * _WIDTH)).ljust(_WIDTH, ".")
            self._draw(f"{self._label} [{bar}] {figures}")
            self._due = now + _REDRAW_SECONDS
        elif self._logs:
            print(f"{self._label}: {figures}", file=sys.stderr, flush=True)
            self._due = now + _LOG_SECONDS

    def close(self) -> None:
        if self._shown:
            self._draw("")
            print("\r", end="", file=sys.stderr, flush=True)

    def _draw(self, line: str) -> None:
        print(f"\r{line.ljust(len(self._shown))}", end="", file=sys.stderr, flush=True)
        self._shown = line


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
