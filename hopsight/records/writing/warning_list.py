"""The warnings of a summary: every kind with its count, and the gravest first."""

from __future__ import annotations

import bisect
from collections import Counter, defaultdict
from typing import NamedTuple

from ...health.earlier_releases import OTHER
from ...health.notice import NOTICE_KINDS, Gravity
from .. import layout

MOST_WARNINGS = 30  # in a summary and on the terminal, but for the first of each kind; the logs have all
FURTHER_WARNINGS = f"Further warnings are only in {layout.EVENTS} and the logs."


class _Warning(NamedTuple):
    """They sort by step within a gravity, as one wrong sensor sets off the others' alarms a little later."""

    gravity: Gravity
    step: int
    number: int
    kind: str
    text: str


class WarningList:
    """Keeps the earliest of each kind."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._earliest: defaultdict[str, list[_Warning]] = defaultdict(list)

    def add(self, step: int, text: str, kind: str = OTHER) -> None:
        kind = kind if kind in NOTICE_KINDS else OTHER
        gravity = NOTICE_KINDS[kind].gravity if kind != OTHER else Gravity.USUAL
        self.counts[kind] += 1
        bisect.insort(self._earliest[kind], _Warning(gravity, step, self.counts.total(), kind, text))
        del self._earliest[kind][MOST_WARNINGS:]

    def around(self, before_the_run: list[str]) -> list[str]:
        """With the warnings of the scenario, which come after the grave ones."""
        firsts = [earliest[0] for earliest in self._earliest.values()]
        others = sorted(warning for earliest in self._earliest.values() for warning in earliest[1:])
        kept = sorted([*firsts, *others[: max(MOST_WARNINGS - len(firsts), 0)]])
        shown = Counter(warning.kind for warning in kept)
        last_of_kind = {warning.kind: warning for warning in kept}
        texts = []
        for warning in kept:
            count = self.counts[warning.kind]
            is_cut = warning is last_of_kind[warning.kind] and count > shown[warning.kind]
            texts.append(f"{warning.text} ({count:,} of this kind in all)" if is_cut else warning.text)
        grave = sum(warning.gravity is Gravity.GRAVE for warning in kept)
        further = [FURTHER_WARNINGS] if self.counts.total() > len(kept) else []
        return [*texts[:grave], *before_the_run, *texts[grave:], *further]
