"""Match the names in a table with those in the scenario."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from ..text import code_page_spellings

_UNIT = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?<=(?i:time))\s*/\s*(\w+))")


def split_unit(title: str) -> tuple[str, str]:
    """'time (ms)' as 'time' and 'ms'."""
    match = _UNIT.fullmatch(title) if len(title) < 200 else None
    if match is None:
        return title, ""
    name, *units = match.groups("")
    return name, "".join(units)


def normal_form(name: str) -> str:
    # A leading apostrophe keeps a spreadsheet from taking a name for a formula.
    name = unicodedata.normalize("NFKC", name).casefold().strip().strip("'")
    return re.sub(r"[\s_]+", "_", name)


class NameMatcher:
    """Finds the name that a cell means: as it is written, or else in another case, spacing or code page."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names) - {""}
        self._by_normal_form: dict[str, set[str]] = defaultdict(set)
        for name in self._exact:
            for spelling in code_page_spellings(name):
                self._by_normal_form[normal_form(spelling)].add(name)

    def match(self, cell: str) -> str | None:
        for spelling in (cell, cell.removeprefix("'")):
            if spelling in self._exact:
                return spelling
        for spelling in dict.fromkeys([cell, split_unit(cell)[0]]) if self._exact else ():
            if len(names := self._by_normal_form.get(normal_form(spelling), set())) == 1:
                return next(iter(names))
        return None

    def __contains__(self, cell: str) -> bool:
        return self.match(cell) is not None
