"""Numbers as messages and tables write them."""

from __future__ import annotations

import time


def figure(value: float | None, digits: int = 4) -> str:
    """A dash for what is unknown. Large numbers keep all their whole digits, up to seven."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def ratio(value: float | None, limit: float | None = 1.0) -> str:
    if value is None or not limit:
        return "–"
    return f"{value / limit:.2f}×" if 0.01 <= value / limit < 100 else f"{figure(value / limit, 3)}×"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def time_of_day(unix_seconds: float) -> str:
    """With the date, unless that is today's."""
    then = time.localtime(unix_seconds)
    return time.strftime("%H:%M:%S" if then[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M:%S", then)
