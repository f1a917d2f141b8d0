"""`{env: NAME}` in a source or an output, and passwords that are written out.

The reference is what is stored and sent. Only the process that uses the value looks it up.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..errors import Refused, RunFailed

Place = tuple[str | int, ...]  # the keys that lead to a value

_VARIABLE = re.compile(r"[A-Z_][A-Z0-9_]*")
_PASSWORD = re.compile(r"pass|pw|.*(?:password|passwd|passphrase|pwd)", re.IGNORECASE)
_TOKEN = re.compile(r".*(?:secret|token|(?:api|access|secret|private)[\W_]?key)", re.IGNORECASE)
_LOGIN_IN_URL = re.compile(r"://[^\s/:@]*:([^\s/]+)@")
_SHORT = 6  # characters. A shorter value may be a part of any word


def variable_of(value: Any) -> str | None:
    """The NAME of `{env: NAME}`. Any other map is only a map."""
    name = value.get("env") if isinstance(value, Mapping) and len(value) == 1 else None
    return name if isinstance(name, str) and _VARIABLE.fullmatch(name) else None


def variables_in(value: Any) -> dict[Place, str]:
    return {place: name for place, leaf in _leaves(value) if (name := variable_of(leaf))}


def plain_secrets_in(options: Mapping[str, Any], declared: Collection[str]) -> dict[Place, str]:
    """The `declared` keys that are written out, and whatever else is named like a password or holds one."""
    found = {}
    for place, leaf in _leaves(options):
        if isinstance(leaf, bool) or not isinstance(leaf, str | int | float) or leaf == "":
            continue
        name = str(place[-1])
        is_text = isinstance(leaf, str)
        is_named = place[0] != "topics" and (
            _PASSWORD.fullmatch(name) or (is_text and _TOKEN.fullmatch(name))
        )
        if place[0] in declared or is_named:
            found[place] = str(leaf)
        elif login := _LOGIN_IN_URL.search(str(leaf)):
            found[place] = login[1]
    return found


def replaced(value: Any, change: Callable[[Place, Any], Any], place: Place = ()) -> Any:
    """A copy, in which each single value or reference is what `change` makes of it."""
    if isinstance(value, Mapping) and not variable_of(value):
        return {name: replaced(item, change, (*place, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [replaced(item, change, (*place, index)) for index, item in enumerate(value)]
    return change(place, value)


def looked_up(value: Any, key: str) -> Any:
    """With each reference replaced by its variable's value. `key` is where the scenario has `value`."""

    def look_up(place: Place, leaf: Any) -> Any:
        name = variable_of(leaf)
        if name is not None and name not in os.environ:
            raise Refused(
                f"{'.'.join(map(str, (key, *place)))} is to come from the environment variable {name}, which "
                "is not set for this process. Set it on the host that runs it."
            )
        return leaf if name is None else os.environ[name]

    return replaced(value, look_up)


class Secrets:
    """The values in a source's or an output's keys that no message may hold."""

    def __init__(self, options: Mapping[str, Any], declared: Collection[str] = ()) -> None:
        stand_ins = dict.fromkeys(plain_secrets_in(options, declared).values(), "[hidden]")
        for name in variables_in(options).values():
            value = os.environ.get(name, "")
            stand_ins[value] = f"${name}"
            stand_ins |= dict.fromkeys(_LOGIN_IN_URL.findall(value), "[hidden]")
        # An error often quotes a value, with escapes.
        self._stand_ins = {
            spelling: stand_in
            for value, stand_in in stand_ins.items()
            for spelling in (value, repr(value)[1:-1], repr(os.fsencode(value))[2:-1])
            if value.strip()
        }
        longest_first = sorted(self._stand_ins, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(_pattern_of, longest_first)) or "(?!)")

    def __bool__(self) -> bool:
        return bool(self._stand_ins)

    def hide(self, value: Any) -> Any:
        """A text, or the texts in a list or a map, with a stand-in for each secret."""
        return replaced(value, lambda _, leaf: self._hidden(leaf) if isinstance(leaf, str) else leaf)

    @contextmanager
    def hiding(self) -> Iterator[None]:
        """Takes them out of the error that leaves it."""
        try:
            yield
        except (Refused, RunFailed) as error:
            if (text := self._hidden(str(error))) == str(error):
                raise
            raise type(error)(text) from None

    def _hidden(self, text: str) -> str:
        return self._pattern.sub(lambda match: self._stand_ins[match[0]], text)


def _pattern_of(value: str) -> str:
    return re.escape(value) if len(value) >= _SHORT else rf"(?<!\w){re.escape(value)}(?!\w)"


def _leaves(value: Any) -> list[tuple[Place, Any]]:
    found: list[tuple[Place, Any]] = []
    replaced(value, lambda place, leaf: found.append((place, leaf)))
    return found
