"""How a recording was read, as `check` shows it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from rich.console import Console

from hopsight.errors import listing

from .text import figure, say, shown_path

_MOST_NAMES = 12


def print_recording(out: Console, recording: dict[str, Any]) -> None:
    """`recording` is an entry of `Check.recordings`."""
    where = "arrays" if recording["file"] is None else shown_path(Path(recording["file"]))
    say(out, f"{recording['key']}: {where}", "bold")
    columns = [f"'{title}' is {meaning}" for title, meaning in recording["columns"].items()]
    if len(columns) > _MOST_NAMES:
        columns[_MOST_NAMES:] = [f"and {len(columns) - _MOST_NAMES} more"]
    lines = {
        "parts": listing((Path(part).name for part in recording.get("parts", ())), _MOST_NAMES),
        "read as": "; ".join(recording.get("read_as", ())),
        "columns": "; ".join(columns),
        "not used": listing((f"'{title}'" for title in recording["unused"]), _MOST_NAMES),
        "span": _span(recording),
        "gaps": _gaps(recording["gaps"]),
    }
    for label, text in lines.items():
        if text:
            say(out, f"  {label + ':':10}{text}")
    out.print()


def _span(recording: dict[str, Any]) -> str:
    text = (
        f"{recording['rows']:,} rows over {figure(recording['seconds'])} s, "
        f"in steps {recording['first_step']:,} to {recording['last_step']:,}"
    )
    if recording["start"] is not None:
        text += f", from {recording['start']}"
        text += ", on the shared clock" if recording["origin"] == "shared" else ", counted from its first row"
    return text


def _gaps(shares: dict[str, float]) -> str:
    if not shares:
        return ""
    worst_first = sorted(shares.items(), key=lambda entry: -entry[1])
    return (
        listing((f"{100 * share:.3g}% for {name}" for name, share in worst_first if share), _MOST_NAMES)
        or "none"
    )
