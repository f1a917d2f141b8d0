"""The two ways in which hopsight says no, and helpers for saying why."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from pathlib import Path


class Refused(ValueError):
    """The input or the design was refused. The message names the cause and the remedy."""


class RunFailed(RuntimeError):
    """A run began and could not finish. What it had collected is in `folder`."""

    def __init__(self, message: str, folder: Path | None = None) -> None:
        super().__init__(message)
        self.folder = folder


def waited_too_long(names: Iterable[str], seconds: float) -> RunFailed:
    return RunFailed(
        f"Nothing has come from {listing(names)} in {seconds:g} s. Check that it runs and can reach this "
        "machine, or raise run.wait_seconds."
    )


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message: all of a few, or the first of many."""
    words = [str(name) for name in names]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Choose from: {listing(choices, 20)}." if choices else "There are none to choose from."
