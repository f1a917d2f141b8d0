"""Match the names in a table with those in the scenario."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from ..errors import Refused, listing
from .table import Table
from .text import code_page_spellings

_UNIT = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?<=(?i:time))\s*/\s*(\w+))")


def split_unit(title: str) -> tuple[str, str]:
    """'time (ms)' as 'time' and 'ms'."""
    match = _UNIT.fullmatch(title) if len(title) < 200 else None
    return (match[1], match[2] or match[3] or match[4] or "") if match else (title, "")


def _fold(name: str) -> str:
    # A leading apostrophe keeps a spreadsheet from taking a name for a formula.
    name = unicodedata.normalize("NFKC", name).casefold().strip().strip("'")
    return re.sub(r"[\s_]+", "_", name)


class Names:
    """Finds the name that a cell means: as it is written, or else in another case, spacing or code page."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names) - {""}
        self._folded: dict[str, set[str]] = defaultdict(set)
        for name in self._exact:
            for spelling in code_page_spellings(name):
                self._folded[_fold(spelling)].add(name)

    def match(self, cell: str) -> str | None:
        for spelling in (cell, cell.removeprefix("'")):
            if spelling in self._exact:
                return spelling
        for spelling in (cell, split_unit(cell)[0]):
            if len(names := self._folded.get(_fold(spelling), set())) == 1:
                return next(iter(names))
        return None

    def __contains__(self, cell: str) -> bool:
        return self.match(cell) is not None


class Header:
    """The columns of a table, by the scenario's names for them."""

    def __init__(self, table: Table, names: Names) -> None:
        self.table = table
        self._columns: dict[str, list[int]] = defaultdict(list)
        for index, title in enumerate(table.header):
            if name := names.match(title):
                self._columns[name].append(index)

    def find(self, *names: str) -> int | None:
        """The column of the first of these names that has one."""
        for name in names:
            found = self._columns.get(name, [])
            found = [index for index in found if self.table.header[index] == name] or found
            if len(found) > 1:
                raise Refused(
                    f"{self.table.name}: the columns {listing(index + 1 for index in found)} are all called "
                    f"'{name}'. Rename or remove all but one."
                )
            if found:
                return found[0]
        return None

    def describe(self) -> str:
        return f"Its columns are {listing(filter(None, self.table.header), 20)}."
