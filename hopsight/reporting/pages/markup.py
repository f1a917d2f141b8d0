"""The parts of a page. Text is escaped wherever it goes in, unless it is `Html` already."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from ...errors import Refused
from ...records.folder import replace_file
from ...util.version import VERSION
from ..plots.style import Plot

# The page can load nothing and run nothing, whatever a name in it says.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, *content: str, **attributes: str) -> Html:
    """`kind` is the element's class."""
    head = "".join(
        f' {"class" if key == "kind" else key}="{escape(value)}"' for key, value in attributes.items()
    )
    body = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f"<{name}{head}>{body}</{name}>")


def section(title: str, *content: str) -> Html:
    return tag("section", tag("h2", title), *content)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]], worded: int) -> Html:
    """The first `worded` columns hold words, and the rest numbers."""

    def line(cell: str, cells: Sequence[str]) -> Html:
        words = [tag(cell, text) for text in cells[:worded]]
        numbers = [tag(cell, text, kind="n") for text in cells[worded:]]
        return tag("tr", *words, *numbers)

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", columns)), body), kind="rows")


def tiles(figures: dict[str, str]) -> Html:
    return tag("dl", *(tag("div", tag("dd", value), tag("dt", label)) for label, value in figures.items()))


def picture(plot: Plot) -> Html:
    """As SVG within the page, so that its text stays text. Call it where the plot is `styled`."""
    text = io.StringIO()
    plot.figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    # Users' text has its < and > escaped, so these patterns meet only matplotlib's own tags.
    svg = re.sub(r"<(?:path|use) [^>]*>", _compact, svg[svg.index("<svg") :])
    svg = re.sub(r'<g id="[^">]*"', "<g", re.sub(r">\n\s*<", "><", svg))
    return tag("figure", tag("div", Html(svg)), tag("figcaption", plot.caption))


def _compact(element: re.Match[str]) -> str:
    """A hundredth of a point is finer than any screen, and halves the page."""
    return re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", element[0]))


def document(title: str, *content: str) -> str:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    body = tag("body", *content, tag("footer", f"Made by hopsight {VERSION}"))
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>\n{style}</style></head>\n{body}</html>\n"
    )


def save(path: Path, page: str, remedy: str) -> None:
    if path.is_dir():
        raise Refused(f"Cannot write {path}: it is a folder.")
    try:
        replace_file(path, page.encode(errors="replace"))
    except OSError as error:
        raise Refused(f"Cannot write {path}: {error.strerror}. {remedy}") from None
