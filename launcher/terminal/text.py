"""Consoles, and numbers and text as they are shown."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hopsight.util.number_text import figure, ratio

__all__ = ["console", "figure", "plain", "ratio", "say", "shown_path", "table"]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def console(stderr: bool = False) -> Console:
    """A file or a pipe gets lines of any length, so that nothing is wrapped or cut."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 1_000
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def plain(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda sign: repr(sign[0])[1:-1], text), style)


def say(target: Console, text: str, style: str = "") -> None:
    target.print(plain(text, style), soft_wrap=True)


def shown_path(path: Path) -> str:
    """From the working folder, if it lies inside that."""
    here = Path.cwd()
    path = Path(os.path.normpath(path))
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def table(
    headings: Sequence[str], rows: Sequence[Sequence[str | Text]], words: Sequence[int] = (0,)
) -> Table:
    """The columns in `words` hold text, and the others numbers."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, heading in enumerate(headings):
        result.add_column(plain(heading), justify="left" if index in words else "right", overflow="fold")
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return result
