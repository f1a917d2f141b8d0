"""A small table as HTML, for a notebook to display. All text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

Cell = str | int | float | None
_MOST_ROWS = 60
# Notebooks typeset what stands between dollar signs, except inside elements of these classes.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def html_table(
    headings: Sequence[str],
    rows: Sequence[Sequence[Cell]],
    *,
    caption: str = "",
    notes: Iterable[str] = (),
    words: Sequence[int] = (0,),
) -> str:
    """The columns in `words` hold text, and the others numbers. Each note is a line below the table."""
    lines = list(notes)
    if len(rows) > _MOST_ROWS:
        lines.insert(0, f"These are the first {_MOST_ROWS} of {len(rows):,} rows.")
    title = f"<p><strong>{escape(caption)}</strong></p>" if caption else ""
    head = _row("th", headings, words)
    body = "".join(_row("td", row, words) for row in rows[:_MOST_ROWS])
    below = "".join(f"<p>{escape(line)}</p>" for line in lines)
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return f'<div class="{_NO_MATHS}">{title}{table}{below}</div>'


def _row(tag: str, cells: Sequence[Cell], words: Sequence[int]) -> str:
    parts = []
    for column, cell in enumerate(cells):
        side = "left" if column in words else "right"
        parts.append(f'<{tag} style="text-align: {side}">{escape(_text(cell))}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"


def _text(cell: Cell) -> str:
    if cell is None:
        return "–"
    if isinstance(cell, str):
        return cell
    return f"{cell:,}" if isinstance(cell, int) else f"{cell:.4g}"
