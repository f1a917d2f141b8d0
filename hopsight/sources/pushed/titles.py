"""From the title of a pushed value to its column."""

from __future__ import annotations

from ...errors import suggest
from ...files.tables.names import NameMatcher
from ..push_plan import SKIPPED, PushPlan

TIME = "time"


class PushedTitles:
    """Finds a title as a recording's is found: as it is written, or in another case or spacing."""

    def __init__(self, plan: PushPlan) -> None:
        self._columns = plan.titles
        self._matcher = NameMatcher(plan.titles)
        self._offered = [name for name in plan.names if plan.titles.get(name, SKIPPED) != SKIPPED]

    def column(self, title: str) -> int | None:
        found = self._matcher.match(title)
        return None if found is None else self._columns[found]

    def is_time(self, title: str) -> bool:
        return title == TIME and TIME not in self._columns

    def advice(self, title: str) -> str:
        return suggest(title, self._offered)
