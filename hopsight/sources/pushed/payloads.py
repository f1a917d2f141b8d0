"""The values in an MQTT message, which is a number or JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...errors import Refused
from ..push_plan import SKIPPED, PushPlan
from ..samples import Bad, quoted
from .titles import PushedTitles
from .values import Unusable, number_of, seconds_of, text_of

LARGEST_PAYLOAD = 64 << 10
_ABSENT = object()
_DECODER = json.JSONDecoder(parse_constant=str)  # so that NaN is not a number


class Stamped(NamedTuple):
    """Values with their columns, and when they were taken if the message says so."""

    values: list[tuple[int, float]]
    taken: float | None


class PayloadReader:
    """Reads the messages of one entry of `topics`: a title, or a map from the JSON's fields to titles."""

    def __init__(
        self, topic: str, meaning: str | Mapping[str, str], plan: PushPlan, titles: PushedTitles
    ) -> None:
        self._switches = plan.switches
        self._is_json = not isinstance(meaning, str)
        self._time: str | None = None
        self.fields: dict[str, int] = {}  # the column of each
        for name, title in ({"": meaning} if isinstance(meaning, str) else meaning).items():
            if self._is_json and titles.is_time(title) and self._time is None:
                self._time = name
            elif (column := titles.column(title)) is None:
                raise Refused(
                    f"topics gives '{title}' for {topic}, which is not the title of one reading. "
                    f"{titles.advice(title)}"
                )
            elif column != SKIPPED:
                self.fields[name] = column

    def read(self, payload: bytes) -> list[Stamped | Bad]:
        if len(payload) > LARGEST_PAYLOAD:
            return [Bad("size", f"{len(payload):,} bytes, and at most {LARGEST_PAYLOAD:,} are read")]
        return self._json(payload) if self._is_json else [self._number(payload)]

    def _number(self, payload: bytes) -> Stamped | Bad:
        column = self.fields[""]
        try:
            return Stamped([(column, number_of(payload, column in self._switches))], None)
        except Unusable as fault:
            is_json = payload.lstrip().startswith((b"{", b"["))
            advice = ". For JSON, give the topic as {FIELD: TITLE}" if is_json else ""
            return Bad("number", f"{quoted(payload)}, which is {fault}{advice}")

    def _json(self, payload: bytes) -> list[Stamped | Bad]:
        try:
            content = _DECODER.decode(text_of(payload))
        except (ValueError, RecursionError):
            return [Bad("json", f"{quoted(payload)}, which is not JSON")]
        # A sender that saves its battery sends a list of what it has gathered.
        if isinstance(content, list) and not any(name[:1].isdecimal() for name in self.fields):
            return [found for record in content for found in self._record(record, payload)]
        return self._record(content, payload)

    def _record(self, record: Any, payload: bytes) -> list[Stamped | Bad]:
        values = []
        faults: list[Stamped | Bad] = []
        for name, column in self.fields.items():
            given = _field(record, name)
            try:
                values.append((column, number_of(given, column in self._switches)))
            except Unusable as fault:
                faults.append(_bad_field(name, given, fault, payload))
        taken = None
        if self._time is not None:
            given = _field(record, self._time)
            try:
                taken = seconds_of(given)
            except Unusable as fault:
                faults.append(_bad_field(self._time, given, fault, payload))
                values = []
        return [*faults[:1], Stamped(values, taken)] if values else faults[:1]


def _bad_field(name: str, given: Any, fault: Unusable, payload: bytes) -> Bad:
    if given is _ABSENT:
        return Bad(f"no {name}", f"{quoted(payload)}, which has no field '{name}'")
    return Bad(f"bad {name}", f"{quoted(payload)}, whose '{name}' is {fault}")


def _field(content: Any, name: str) -> Any:
    """Dots lead into objects and lists, and a key may hold dots of its own."""
    if isinstance(content, dict) and name in content:
        return content[name]
    if isinstance(content, list):
        first, _, rest = name.partition(".")
        if not first.isdecimal() or int(first) >= len(content):
            return _ABSENT
        return _field(content[int(first)], rest) if rest else content[int(first)]
    if not isinstance(content, dict):
        return _ABSENT
    inside = (_field(content[key], name[len(key) + 1 :]) for key in content if name.startswith(f"{key}."))
    return next((found for found in inside if found is not _ABSENT), _ABSENT)
