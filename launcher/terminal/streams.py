"""The standard streams. A run must not end because nobody can take its messages."""

from __future__ import annotations

import io
import os
import sys
from typing import Any


class _LossyFile(io.FileIO):
    """What cannot be written is dropped, as on a full disk or with a reader that has gone."""

    def write(self, data: Any) -> int:
        try:
            written = super().write(data)
        except OSError:
            written = None
        return len(data) if written is None else written


def prepare_streams() -> None:
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            # The next file to be opened would get the closed stream's number, and with it stray messages.
            null = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(null, True)
            setattr(sys, name, os.fdopen(null, "w" if number else "r", closefd=False))
    real = sys.__stderr__
    if real is not None and sys.stderr is real and os.name == "posix":
        lossy = io.BufferedWriter(_LossyFile(real.fileno(), "w", closefd=False))
        sys.stderr = io.TextIOWrapper(lossy, real.encoding, line_buffering=True)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
