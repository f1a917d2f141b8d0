"""What a process does differently when systemd has started it."""

from __future__ import annotations

import logging
import os
import sys
import traceback
from functools import cache
from pathlib import Path

FINISHED_VARIABLE = "HOPSIGHT_FINISHED"  # a unit gives it the name of a file
UNMET = 3  # under a unit, the exit status of a run that finished and missed a requirement

# The priorities of syslog.
ERROR = 3
WARNING = 4
INFO = 6


@cache
def logs_to_journal() -> bool:
    """The variable is inherited by programs whose stderr goes elsewhere, so the stream itself is compared."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def with_priority(priority: int, text: str) -> str:
    """For stderr. journald files each line as `info`, unless it begins with its priority."""
    if not logs_to_journal():
        return text
    return "\n".join(f"<{priority}>{line}" for line in text.splitlines())


class JournalFormatter(logging.Formatter):
    """With no time of day, since the journal has its own."""

    def format(self, record: logging.LogRecord) -> str:
        priorities = {logging.CRITICAL: ERROR, logging.ERROR: ERROR, logging.WARNING: WARNING}
        return with_priority(priorities.get(record.levelno, INFO), super().format(record))


def file_crashes_as_errors() -> None:
    def hook(kind: type[BaseException], error: BaseException, trace: object) -> None:
        print(with_priority(ERROR, "".join(traceback.format_exception(error))), file=sys.stderr)

    if logs_to_journal():
        sys.excepthook = hook


def mark_finished() -> bool:
    """Keeps this process's unit from starting again, as at boot. Says whether it has such a unit."""
    name = os.environ.get(FINISHED_VARIABLE)
    if not name:
        return False
    try:
        with Path(name).open("w", encoding="utf-8") as mark:
            mark.write("This process has finished its run. Delete this file to let its unit start again.\n")
            mark.flush()
            os.fsync(mark.fileno())
    except OSError as error:
        problem = f"Cannot write {name}: {error.strerror}. Disable this unit, or it starts again at boot."
        print(with_priority(WARNING, problem), file=sys.stderr)
    return True
