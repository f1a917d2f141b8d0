"""The closing table of `compare`."""

from __future__ import annotations

from hopsight.reporting.comparison import Comparison, Sweep

from .text import console, say, table


def print_comparison(result: Comparison | Sweep) -> None:
    out = console()
    headings, rows, notes = result.table()
    if rows:
        out.print(table(headings, rows))
    for note in notes:
        say(out, note, "dim")
    for sentence in result.refusals():
        say(out, sentence)
