"""Taking turns with a baseline, and the rows that come of it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

HEADING = "| what | hopsight | baseline | result | target |\n| --- | --- | --- | --- | --- |"


@dataclass(frozen=True)
class Settings:
    repeats: int
    large: Path | None


def alternate(settings: Settings, *sides: Callable[[], Any]) -> list[Any]:
    """The median of each side's number, or of each of its numbers. Turns even out a noisy machine."""
    turns = [[side() for side in sides] for _ in range(settings.repeats)]
    return [np.median(results, axis=0).tolist() for results in zip(*turns, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def row(what: str, ours: str, baseline: str = "", result: str = "", target: str = "") -> str:
    return f"| {what} | {ours} | {baseline} | {result} | {target} |"


def judged(what: str, ours: str, baseline: str, ratio: float, least: float = 0, most: float = np.inf) -> str:
    target = f"≥ {least:g}×" if least else f"≤ {most:g}×"
    return row(what, ours, baseline, f"{ratio:.3g}×", f"{target}, {verdict(least <= ratio <= most)}")


def missed_row(what: str, missed: float, bare: float, most_points: float) -> str:
    more = 100 * (missed - bare)
    target = f"≤ +{most_points:g} points, {verdict(more <= most_points)}"
    return row(what, f"{missed:.2%}", f"a bare paced loop: {bare:.2%}", f"{more:+.2f} points", target)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
