"""Lines of label:value or label=value as a table, whose titles are the labels."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

from ..tables.cells import is_number, quoted
from ..tables.dates import moment
from ..tables.table import Hints, Table, Warn, at_lines, is_reading
from ..text import line_blocks
from .objects import ObjectRows

_SAMPLE_LINES = 20
_LONGEST_LINE = 100_000
_COMMENTS = ("#", "%", "//")
_TRAILING_TIME = re.compile(r" (\d{10,19})$")  # as in InfluxDB's line protocol
_INTEGER = re.compile(r"-?\d+[iu]")
_QUOTED_PAIRS = re.compile(r'(?:^|(?<=[,;\t]))"([^\W\d][^":=]*[:=][^"]*)"')
_REMARK = re.compile(r"[,;|\t][,;|\s]*[^\W\d].*")
_SEPARATORS = ",;|&\t "
_FIELD_START = r"(?:^|(?<=[,;|&\t])|(?<=  )|(?<=> )|(?<=\] )|(?<=[,;|] )) ?>?"
# A label is one word, unless it begins a field. Text in quotes holds no label.
_LABELS = {
    sign: re.compile(
        rf'"[^"]*"|(?:{_FIELD_START}([^\W\d](?:[^,;|&\t:=" ]| (?! )){{0,80}}?)'
        rf'|(?<= )([^\W\d][^,;|&\s:="]{{0,80}}?(?: \d{{1,2}}(?= *{sign}(?!\d\d\b)))?'
        r"(?: [(\[][^\s()]*[)\]])?))"
        rf" *{sign}"
    )
    for sign in "=:"
}


def pair_sign(text: str, is_name: Callable[[str], bool]) -> str | None:
    """The sign between labels and values, if the last lines are such pairs, and none is a row of a table."""
    tail = text[-_LONGEST_LINE:].split("\n")[-5 * _SAMPLE_LINES :]
    lines = [line for line in tail if re.search(r"\d", line) and not line.startswith(_COMMENTS)]
    lines = lines[-_SAMPLE_LINES:]
    for sign in _LABELS:
        rows = [_pairs(line, sign, is_name)[1] if sign in line else {} for line in lines]
        named = sum(any(is_name(label) and is_reading(value) for label, value in row.items()) for row in rows)
        bare = (line for line, row in zip(lines[1:-1], rows[1:], strict=False) if not row)
        mostly_pairs = 2 * sum(map(bool, rows)) > len(lines)
        if named and mostly_pairs and not any(map(_is_row, bare)) and not _has_header(text, sign, is_name):
            return sign
    return None


def pairs_table(name: str, text: str, sign: str, hints: Hints, warn: Warn) -> Table:
    rows = ObjectRows(name, hints, "line")
    is_name = cache(hints.names)
    spellings: dict[str, str] = {}
    title = cache(lambda label: spellings.setdefault(label.casefold() if len(label) > 1 else label, label))
    skipped = {}
    number = 0
    for block in line_blocks(text):
        found = {}
        for line in map(str.strip, block.split("\n")):
            number += 1
            if not line or line.startswith(_COMMENTS):
                continue
            prefix, pairs = _pairs(line[:_LONGEST_LINE], sign, is_name)
            if any(map(is_name, pairs)) or any(map(is_reading, pairs.values())):
                found[number] = prefix_fields(prefix) | {
                    title(label): value for label, value in pairs.items()
                }
            else:
                skipped[number] = line[:50]
        rows.add(list(found.values()), list(found))
    if skipped:
        first = quoted(next(iter(skipped.values())))
        warn(f"{at_lines(name, 'line', skipped)}: skipped {first}, as a line with no data in it.")
    table = rows.table(f"label{sign}value pairs")
    last_line = text[text.rfind("\n") + 1 :]
    if last_line.strip() and table.lines[-1] == number:
        *_, last_label = _pairs(last_line.strip()[:_LONGEST_LINE], sign, is_name)[1]
        table.open_end = table.header.index(title(last_label))
    return table


def prefix_fields(prefix: str) -> dict[str, str]:
    """What stands before a line's data: a time, as terminals add it, and any other text."""
    words = prefix.replace("->", " ").translate(str.maketrans("[];|\t", "     ")).strip(" ,:>-").split()
    for count in range(min(len(words), 5), 0, -1):
        start = " ".join(words[:count]).rstrip(",:")
        if moment(start) or (count == 1 and is_number(start) and len(start) >= 10):
            return {"time": start} | prefix_fields(" ".join(words[count:]))
    return {"prefix": " ".join(words)} if words else {}


def _pairs(line: str, sign: str, is_name: Callable[[str], bool]) -> tuple[str, dict[str, str]]:
    """The text before the first label, and the values by their labels."""
    pairs = {}
    if '"' in line:  # a spreadsheet has put quotes round the pairs
        line = _QUOTED_PAIRS.sub(r"\1", line)
    if sign == "=" and (time := _TRAILING_TIME.search(line)) and "=" not in line[time.start() - 1]:
        pairs["time"] = time[1]
        line = line[: time.start()]
    labels = []
    for match in _LABELS[sign].finditer(line):
        if match.lastindex is None:
            continue
        label = match[match.lastindex]
        start = match.start()
        word = label.rpartition(" ")[2]
        if word != label and not is_name(label) and is_name(word):  # as in INFO temp=21
            start = match.end(match.lastindex) - len(word)
            label = word
        labels.append((label, start, match.end()))
    if not labels:
        return line, {}
    ends = [start for _, start, _ in labels[1:]] + [len(line)]
    for (label, _, start), end in zip(labels, ends, strict=True):
        value = line[start:end].strip(_SEPARATORS)
        value = value[1:].partition('"')[0] if value[:1] == '"' else _REMARK.sub("", value)
        pairs[label] = value[:-1] if _INTEGER.fullmatch(value) else value
    return line[: labels[0][1]], pairs


def _is_row(line: str) -> bool:
    cells = [cell for cell in re.split(r"[,;|\s]+", line) if cell]
    return 2 * sum(map(is_reading, cells)) > len(cells)


def _has_header(text: str, sign: str, is_name: Callable[[str], bool]) -> bool:
    """Whether the pairs are only remarks in a table, whose rows have their numbers before them."""
    lines = [line for line in text[:5000].split("\n") if line.strip()]
    split = [[cell.strip() for cell in re.split("[,;\t|]", line)] for line in lines]
    return any(
        sign not in line
        and any(map(is_name, cells))
        and len(below) >= len(cells)
        and any(map(is_number, below))
        for line, cells, below in zip(lines, split, split[1:], strict=False)
    )
