"""Lines of a log that lack cells, and a last line that a power cut has left unfinished."""

from __future__ import annotations

import re
from collections import Counter

from ..errors import Refused
from ..files.tables.cells import quoted
from ..files.tables.table import ShortRow, Table, Warn
from .header import Vocabulary
from .times.time_reader import TIME_NAMES

_KEY_NAMES = {"agent", "step", *TIME_NAMES} - {"t"}  # which may be a temperature
_ROWS_COMPARED = 200
_ROWS_THAT_SHOW_A_FORMAT = 15
_WHOLE_PART = re.compile(r"^[-+]?\d+(?=[.,]|$| )")


def check_short_lines(table: Table, vocabulary: Vocabulary, whole_part: Table | None, warn: Warn) -> None:
    """`whole_part` is one of the same recording that ends in a whole line, as this one then should."""
    names = [vocabulary.meaning(title) for title in table.header]
    width = _expected_width(table, names)
    short = [row for row in table.short_rows if row.cells < width]
    last = len(table.lines) - 1
    is_suspect = whole_part is not None and table.open_end is not None
    last_short = short[-1] if short and short[-1].row == last and (len(short) <= last or is_suspect) else None
    if last_short and _KEY_NAMES.issuperset(names[: last_short.cells]):
        why = "the line was cut off before any data"  # half a time would be a leap
    elif table.open_end is not None and ((is_suspect and last_short) or _ends_early(table, whole_part)):
        why = f"the line seems to be cut off, at {quoted(table.cell(last, table.open_end))}"
    else:
        _report(table, short, width, warn)
        return
    warn(f"{table.place(last)}: skipped, as {why}.")
    _report(table, [row for row in short if row.row < last], width, warn)
    table.drop([last])


def _expected_width(table: Table, names: list[str | None]) -> int:
    """Without the unused columns at the end that most rows leave out, such as one for comments."""
    width = max(index + 1 for index, title in enumerate(table.header) if title or index == 0)
    if table.spaced or 2 * len(table.short_rows) <= len(table.lines) or "agent" in names:
        return width
    usual = Counter(row.cells for row in table.short_rows).most_common(1)[0][0]
    return width if any(names[usual:]) else min(width, usual)


def _ends_early(table: Table, whole_part: Table | None) -> bool:
    """Whether the text's last cell is only the start of one like those above it, as 20.4 is of 20.47."""
    *above, last = table.cells(table.open_end or 0)[-_ROWS_COMPARED:]
    title = table.header[table.open_end or 0]
    suspect_cut = whole_part is not None
    if whole_part and title in whole_part.header and len(above) < _ROWS_THAT_SHOW_A_FORMAT:
        above += whole_part.cells(whole_part.header.index(title))[-_ROWS_COMPARED:]
    if not above:
        return False
    if last in ("-", "+") and last not in above:
        return True
    forms = Counter(_form(cell) for cell in above if cell)
    if not forms or not last:
        return suspect_cut and all(above)
    usual = forms.most_common(1)[0][0]
    is_evident = len(forms) == 1 and len(above) >= _ROWS_THAT_SHOW_A_FORMAT
    if suspect_cut and last.isdigit() and all(len(cell) > len(last) for cell in above if cell):
        return True
    return (is_evident or suspect_cut) and usual != _form(last) and usual.startswith(_form(last))


def _form(cell: str) -> str:
    return re.sub(r"\d", "0", _WHOLE_PART.sub("0", cell))


def _report(table: Table, short: list[ShortRow], width: int, warn: Warn) -> None:
    if not short:
        return
    first = short[0]
    said = f"{table.place(first.row)} has only {first.cells} of {width} cells"
    if table.spaced and len(short) == len(table.lines) and max(row.cells for row in short) == first.cells:
        raise Refused(f"{said}, as have the other rows. Give each column one name, with no spaces in it.")
    # Only of a last line, which was cut off, is it clear which cells are missing.
    if table.spaced and first.row < len(table.lines) - 1:
        raise Refused(f"{said}, and spaces do not show which are missing. Write NaN for each gap.")
    more = f", and {len(short)} rows in all are short" if len(short) > 1 else ""
    warn(f"{said}{more}. The cells missing at the end are read as gaps.")
