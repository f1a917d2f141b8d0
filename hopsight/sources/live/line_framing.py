"""Cuts a stream of bytes into samples, and keeps the halves of two different lines apart."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ...util.arrays import Array
from ..samples import Bad, SampleLayout, quoted

PAUSE = 0.25  # seconds of silence within a line, after which the rig may have restarted
_END = re.compile(rb"[\r\n]")


class LineFraming:
    """Gathers bytes into lines, and reads each as a sample.

    A line with a pause in it counts only if it reads in just one way: whole, or from the pause on.
    """

    def __init__(self, layout: SampleLayout, timeout: float) -> None:
        self._layout = layout
        self._timeout = timeout
        self._longest = 256 + 64 * layout.width
        self._heard = 0.0
        self._clear()

    def _clear(self) -> None:
        self._line = b""
        self._pause_at = 0
        self._pause = 0.0
        self._stale = self._skipping = False

    def skip_line(self) -> None:
        """The line that is under way has lost its beginning."""
        self._skipping = True

    def outdate(self) -> None:
        """The line that is under way began too early to count."""
        self._pause_at = len(self._line)
        self._stale = bool(self._line)

    def abandon(self) -> Bad | None:
        """No more will come of the line that is under way."""
        line = self._line
        self._clear()
        return _cut(line) if line.strip() else None

    def silent(self, now: float) -> None:
        """The port was found empty. Times of arrival would not do, since the reader itself can be late."""
        if self._line and now - self._heard > PAUSE:
            self._pause_at = len(self._line)
            self._pause = now - self._heard

    def feed(self, data: bytes, now: float) -> Iterator[Array | Bad]:
        self._heard = now
        *ended, rest = _END.split(data)
        for piece in ended:
            if not self._skipping:
                self._line += piece
                yield from self._finish()
            self._clear()
        if not self._skipping:
            self._line += rest
        if len(self._line) > self._longest:
            yield Bad(
                "endless",
                f"over {self._longest:,} bytes with no line ending, {quoted(self._line)}: "
                "is the baud rate right, and does each sample end with a newline?",
            )
            self._clear()
            self.skip_line()

    def _finish(self) -> Iterator[Array | Bad]:
        if not self._line.strip():
            return
        head = self._line[: self._pause_at]
        tail = self._line[self._pause_at :]
        whole = self._layout.from_line(self._line)
        if not head.strip():
            yield whole
            return
        alone = self._layout.from_line(tail)
        if isinstance(whole, Bad):
            yield _cut(head)
            if not isinstance(alone, Bad):
                yield alone
        elif self._stale:
            return
        elif not isinstance(alone, Bad) or (not tail.strip() and self._pause > self._timeout):
            yield _cut(head)  # many boot banners begin with a newline, which would complete a cut number
        else:
            yield whole


def _cut(head: bytes) -> Bad:
    return Bad("partial", f"a partial line, {quoted(head)}, that broke off")
