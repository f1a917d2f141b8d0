"""What a process has to tell its user: a kind, its fields, and a sentence that is made from them.

Code goes by the kind and the fields. The sentence is only shown, so it can be reworded freely.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Annotated, Any, Generic, ParamSpec

import numpy as np

from ..util.serialization import Key, keyed

P = ParamSpec("P")

INFO = "info"
WARNING = "warning"


class Gravity(IntEnum):
    """In a list of warnings, the gravest come first."""

    GRAVE = 0  # an estimate or the loop cannot be relied on
    USUAL = 1
    MILD = 2  # readings are missing, and `std` allows for that


@keyed
@dataclass(frozen=True)
class Notice:
    """One event, for the log, the run folder and the terminal. One of an earlier release has no `kind`."""

    step: Annotated[int, Key("step")]
    level: Annotated[str, Key("level")]
    text: Annotated[str, Key("text")]
    kind: Annotated[str, Key("kind", since=3)] = ""
    fields: Annotated[dict[str, Any], Key("fields", since=3)] = field(default_factory=dict)
    time: Annotated[float | None, Key("time", since=3)] = None  # in Unix seconds

    def at(self, step: int) -> Notice:
        return replace(self, step=step)

    def is_a(self, *kinds: NoticeKind[...]) -> bool:
        return any(self.kind == kind.name for kind in kinds)

    @property
    def suspect(self) -> str | None:
        """The scenario's key that it blames for how the readings reach the filter, if any."""
        key = self.fields.get("suspect")
        return key if isinstance(key, str) else None


Report = Callable[[Notice], None]  # whoever takes the notice gives it its step


class NoticeKind(Generic[P]):
    """Makes notices of one kind from their fields, which are the arguments of `sentence`."""

    def __init__(
        self, name: str, level: str, sentence: Callable[P, str], suspect: str | None, gravity: Gravity
    ) -> None:
        self.name = name
        self.gravity = gravity
        self.level = level
        self.sentence = sentence
        self._names = list(inspect.signature(sentence).parameters)
        self._fixed = {"suspect": suspect} if suspect else {}

    def __call__(self, *values: P.args, **named: P.kwargs) -> Notice:
        fields = dict(zip(self._names, values, strict=False)) | named | self._fixed
        plain = {name: _plain(value) for name, value in fields.items() if value is not None}
        return Notice(0, self.level, self.sentence(*values, **named), self.name, plain)


NOTICE_KINDS: dict[str, NoticeKind[...]] = {}


def notice_kind(
    name: str, level: str = WARNING, suspect: str | None = None, gravity: Gravity = Gravity.USUAL
) -> Callable[[Callable[P, str]], NoticeKind[P]]:
    """Declares a kind by the function that words it. `name` is stored and sent, so it never changes."""

    def declare(sentence: Callable[P, str]) -> NoticeKind[P]:
        kind = NoticeKind(name, level, sentence, suspect, gravity)
        if NOTICE_KINDS.setdefault(name, kind) is not kind:
            raise ValueError(f"two kinds of notice are called {name}")
        return kind

    return declare


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
