"""Numbers and names as the page and the plots write them."""

from __future__ import annotations

import math


def number(value: float | None) -> str:
    """Three digits, or a dash for what is unknown."""
    if value is None or math.isnan(value):
        return "–"
    if 999.5 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.3g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def times(ratio: float | None) -> str:
    if ratio is None or not math.isfinite(ratio):
        return "–"
    return f"{ratio:.2f}×" if 0.1 <= ratio < 10 else f"{number(ratio)}×"


def seconds(value: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if value >= 2 * size:
            return f"{number(value / size)} {unit}"
    if value >= 1:
        return f"{number(value)} s"
    return f"{number(value * 1000)} ms" if value else "0 s"


def shortened(name: str, most: int = 56) -> str:
    """For a plot, where there is room for one line."""
    line = " ".join(name.splitlines())
    return line if len(line) <= most else f"{line[: most - 1]}…"
