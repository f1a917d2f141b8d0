"""The two ways in which hopsight says no, and helpers for saying why."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_in_command = ContextVar("in_command", default=False)


class Refused(ValueError):
    """The error for an input or a design that cannot work. It is raised before anything starts.

    Parameters
    ----------
    message : str
        The cause and the remedy.

    Examples
    --------
    >>> try:
    ...     hopsight.Scenario({"A": 0.5}, {"a": {"C": 1, "R": 1}})
    ... except hopsight.Refused as refusal:
    ...     print(str(refusal)[:29])
    plant.Q: this key is required
    """


class RunFailed(RuntimeError):
    """The error for a run that began and could not finish.

    Parameters
    ----------
    message : str
        What went wrong, and where.
    folder : Path or None
        The run folder, with what had been collected. It is also an attribute.

    Examples
    --------
    >>> growing = hopsight.Scenario({"A": 2, "Q": 1}, {"a": {"C": 1, "R": 1}}, run={"steps": 100})
    >>> try:
    ...     hopsight.simulate(growing)
    ... except hopsight.RunFailed as failure:
    ...     print(hopsight.open_run(failure.folder).status)
    failed
    """

    def __init__(self, message: str, folder: Path | None = None) -> None:
        super().__init__(message)
        self.folder = folder


class Suspicion(str):
    """The text of a warning that blames the key `suspect` for how the readings reach the filter."""

    suspect: str

    @classmethod
    def of(cls, suspect: str, text: str) -> Suspicion:
        suspicion = cls(text)
        suspicion.suspect = suspect
        return suspicion


def prefixed(prefix: str, warning: str) -> str:
    """A suspicion stays one."""
    text = f"{prefix}{warning}"
    return Suspicion.of(warning.suspect, text) if isinstance(warning, Suspicion) else text


@contextmanager
def in_command() -> Iterator[None]:
    """Inside, messages name the command's flags. Elsewhere they name Python's arguments."""
    token = _in_command.set(True)
    try:
        yield
    finally:
        _in_command.reset(token)


def as_typed(in_shell: str, in_python: str) -> str:
    """Whichever of two wordings fits the way in which hopsight was called."""
    return in_shell if _in_command.get() else in_python


def argument(name: str) -> str:
    """An argument as the user gives it, such as --out or `out`."""
    return as_typed(f"--{name}", f"`{name}`")


def override(key: str, value: object) -> str:
    """How the user changes one key of a scenario."""
    return as_typed(f"--set {key}={value}", f"hopsight.load(scenario, {{{key!r}: {value!r}}})")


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
    by_lower_case = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {listing(choices, 20)}." if choices else "There are none to choose from."
