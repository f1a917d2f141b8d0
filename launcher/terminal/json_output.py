"""What --json prints, and how stdout is kept for that alone."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

import hopsight
from hopsight.errors import Refused, RunFailed


def print_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(content, indent=2))


def failed_summary(failure: RunFailed) -> dict[str, Any]:
    """The stored summary, or what is known of a run that failed before it could store one."""
    if failure.folder is not None:
        with suppress(Refused):
            summary = hopsight.open_run(failure.folder).summary
            if summary["status"] == "failed":
                return summary
    return {"status": "failed", "reason": str(failure)}


@contextmanager
def stdout_kept_clear(as_json: bool) -> Iterator[None]:
    """With --json, whatever a user's rig or method prints goes to stderr, also from compiled code."""
    if not as_json:
        yield
        return
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            import ctypes

            ctypes.CDLL(None).fflush(None)  # C has buffers of its own
        os.dup2(stdout, 1)
        os.close(stdout)
