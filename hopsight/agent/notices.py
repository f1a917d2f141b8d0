"""What an agent has to tell its user, each thing once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..health.kinds import network, sensors
from ..health.notice import Notice
from ..health.rate_limit import RateLimit
from ..maths.subspaces import involved, observable
from ..models.readings import Readings
from ..network.graph import DOWN, WITHHOLDS
from ..network.view import AgentSpec, View

_QUIET_STEPS = 20
_LINK_NOTICES = 20
_SENSOR_NOTICES = 2  # of each other agent's sensor
_NOTICE_SECONDS = 10.0
_UNUSED_STEPS = 500  # the first pause between warnings of own readings that came too late


class Notices:
    """An agent's notices. Its driver empties `pending`, and `quiet` holds the sources that give nothing."""

    def __init__(self, spec: AgentSpec) -> None:
        self.pending: list[Notice] = []
        self.quiet: set[str] = set()
        self._spec = spec
        self._first_step = 0
        self._link_limit = RateLimit(_LINK_NOTICES, _NOTICE_SECONDS)
        self._sensor_limits: defaultdict[str, RateLimit] = defaultdict(
            lambda: RateLimit(_SENSOR_NOTICES, _NOTICE_SECONDS)
        )
        self._unused_limit = RateLimit(1, _UNUSED_STEPS)
        self._quiet_unreported: set[str] = set()
        self._flapping: set[str] = set()
        self._hushed_until = 0.0

    def begin(self, step: int) -> None:
        self._first_step = step

    def jumped(self, step: int) -> None:
        """Under overload, links and readings come and go as a matter of course, so that is not reported."""
        self.begin(step)
        self._hushed_until = step * self._spec.model.period + _NOTICE_SECONDS

    def add(self, step: int, notice: Notice) -> None:
        self.pending.append(notice.at(step))

    def take_from(self, notices: list[Notice]) -> None:
        self.pending += notices
        notices.clear()

    def own_reading_unused(self, step: int, age: int, takes_late: bool) -> None:
        kind = sensors.beyond_window if takes_late else sensors.late_unused
        if notice := self._unused_limit.passed(kind(age), step):
            self.add(step, notice)

    def check_sensors(self, steps: range, readings: Readings, view: View, sources: Iterable[str]) -> None:
        """Judges the sensors in each of these recent steps."""
        if not self.quiet and readings.has_no_gaps(steps):
            return
        names = [
            name for name in sources if name in readings.sources and not view.infos[name].sensor.is_sparse
        ]
        every = np.array([view.infos[name].every for name in names], int)
        last_seen = readings.last_seen(steps)[:, [readings.sources[name] for name in names]]
        since = np.maximum(np.where(last_seen < 0, 0, last_seen + every), self._first_step)
        # A slow sensor is quiet once it has missed three of its turns.
        quiet = np.array(steps)[:, None] - since > readings.depth + np.maximum(_QUIET_STEPS, 2 * every)
        before = np.vstack([np.array([name in self.quiet for name in names], bool), quiet[:-1]])
        for row, column in np.argwhere(quiet != before).tolist():
            if quiet[row, column]:
                self._went_quiet(steps[row], names[column], int(since[row, column]))
            else:
                self._came_back(steps[row], names[column])

    def network_changed(self, step: int, before: View, after: View) -> None:
        if not self._may_report(step, self._link_limit, "links"):
            return
        name = after.name
        for sender in self._spec.info.hears:
            delay = after.delays.get((sender, name), 0)
            if delay != before.delays.get((sender, name), 0):
                self.add(step, _link_state(sender, delay))
        lost = [source for source in before.sources if source in after.infos and source not in after.sources]
        if lost:
            self._cut_off(step, lost, after)

    def _went_quiet(self, step: int, source: str, since: int) -> None:
        self.quiet.add(source)
        if source == self._spec.info.name:
            self.add(step, sensors.quiet(source, since))
        elif self._may_report(step, self._sensor_limits[source], "readings"):
            self.add(step, network.no_readings(source, since))
        else:
            self._quiet_unreported.add(source)

    def _came_back(self, step: int, source: str) -> None:
        self.quiet.discard(source)
        if source == self._spec.info.name:
            self.add(step, sensors.reading_again(source))
        elif source not in self._quiet_unreported:
            self.add(step, network.readings_back(source))
        self._quiet_unreported.discard(source)

    def _may_report(self, step: int, limit: RateLimit, what: str) -> bool:
        time = step * self._spec.model.period
        if time < self._hushed_until:
            return False
        if limit.admit(time):
            return True
        if what not in self._flapping:
            self._flapping.add(what)
            self.add(step, network.flapping(what))
        return False

    def _cut_off(self, step: int, lost: list[str], view: View) -> None:
        model = self._spec.model
        if measuring := [name for name in lost if view.infos[name].inputs]:
            self.add(step, network.inputs_cut_off(measuring))
        left = observable(model.A, view.outputs(list(view.sources)))
        hidden = [model.states[state] for state in involved(observable(model.A, view.outputs(lost), left))]
        if hidden or not measuring:
            self.add(step, network.cannot_see(lost, hidden) if hidden else network.cut_off(lost))


def _link_state(sender: str, delay: int) -> Notice:
    if delay == DOWN:
        return network.link_silent(sender)
    if delay == WITHHOLDS:
        return network.link_withholds(sender)
    return network.link_late(sender, delay) if delay else network.link_back(sender)
