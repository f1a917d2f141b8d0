"""Word of how far a long piece of work has come, for whoever asked to hear of it."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_SECONDS_APART = 2.0


class _Reporter:
    """Passes a line on if none has gone out for a while, so that quick work stays silent."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell = tell
        self._due = time.monotonic() + _SECONDS_APART

    def offer(self, text: str) -> None:
        if time.monotonic() >= self._due:
            self._tell(text)
            self._due = time.monotonic() + _SECONDS_APART


_reporter: ContextVar[_Reporter | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(tell: Callable[[str], None] | None) -> Iterator[None]:
    """Inside, `tell` gets a line of progress every few seconds. With None, nothing changes."""
    token = _reporter.set(_Reporter(tell) if tell else _reporter.get())
    try:
        yield
    finally:
        _reporter.reset(token)


def report(text: str) -> None:
    reporter = _reporter.get()
    if reporter is not None:
        reporter.offer(text)


def counted(items: Collection[T], doing: str, noun: str = "agents") -> Iterator[T]:
    """The items, with word of how many are done."""
    for done, item in enumerate(items):
        report(f"{doing}: {done:,} of {len(items):,} {noun}")
        yield item
