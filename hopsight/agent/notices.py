"""What an agent has to tell its user, each thing once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ..errors import listing
from ..health.notice import Notice
from ..maths.subspaces import involved, observable
from ..models.readings import Readings
from ..network.view import DOWN, AgentSpec, View

_QUIET_STEPS = 20
_LINK_NOTICES = 20
_SENSOR_NOTICES = 2  # of each other agent's sensor
_NOTICE_SECONDS = 10.0


class _Allowance:
    """Lets `burst` notices through at once, and after that one in every _NOTICE_SECONDS."""

    def __init__(self, burst: int) -> None:
        self._burst = burst
        self._left = float(burst)
        self._time = 0.0

    def take(self, time: float) -> bool:
        self._left = min(self._left + (time - self._time) / _NOTICE_SECONDS, self._burst)
        self._time = time
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Notices:
    """An agent's notices. Its driver empties `pending`, and `quiet` holds the sources that give nothing."""

    def __init__(self, spec: AgentSpec) -> None:
        self.pending: list[Notice] = []
        self.quiet: set[str] = set()
        self._spec = spec
        self._first_step = 0
        self._link_allowance = _Allowance(_LINK_NOTICES)
        self._sensor_allowances: defaultdict[str, _Allowance] = defaultdict(
            lambda: _Allowance(_SENSOR_NOTICES)
        )
        self._quiet_untold: set[str] = set()
        self._muted: set[str] = set()
        self._hushed_until = 0.0
        self._unused = 0

    def begin(self, step: int) -> None:
        self._first_step = step

    def jumped(self, step: int) -> None:
        """Under overload, links and readings come and go as a matter of course, so that is not told."""
        self.begin(step)
        self._hushed_until = step * self._spec.model.period + _NOTICE_SECONDS

    def warn(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "warning", text))

    def tell(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "info", text))

    def take_from(self, notices: list[Notice]) -> None:
        self.pending += notices
        notices.clear()

    def rejoined(self, step: int, alone: bool) -> None:
        origin = (
            "observer.x0, as no neighbour's estimate could be used" if alone else "a neighbour's estimate"
        )
        self.tell(step, f"rejoined, starting from {origin}")

    def own_reading_unused(self, step: int, age: int, takes_late: bool) -> None:
        """Warns of the first, the hundredth, the ten thousandth and so on."""
        self._unused += 1
        if str(self._unused).replace("00", "") != "1":
            return
        reason = "beyond observer.window" if takes_late else "and this method uses no late readings"
        remedy = "Raise that key" if takes_late else "Raise the source's timeout"
        self.warn(
            step, f"its own reading came {age} steps late, {reason} ({self._unused:,} so far). {remedy}"
        )

    def check_sensors(self, step: int, readings: Readings, view: View, sources: Iterable[str]) -> None:
        recent = step - readings.depth - _QUIET_STEPS
        for source in sources:
            if readings.last_seen.get(source, recent) > recent and source not in self.quiet:
                continue
            if source == self._spec.info.name and not self._spec.info.sensor.p:
                continue
            every = view.infos[source].every
            since = max(readings.last_seen.get(source, -every) + every, self._first_step)
            # A slow sensor is quiet once it has missed three of its turns.
            quiet = step - since > readings.depth + max(_QUIET_STEPS, 2 * every)
            if quiet and source not in self.quiet:
                self._went_quiet(step, source, since)
            elif not quiet and source in self.quiet:
                self._came_back(step, source)

    def network_changed(self, step: int, before: View, after: View) -> None:
        if not self._may_tell(step, self._link_allowance, "links keep changing"):
            return
        name = after.name
        for sender in self._spec.info.hears:
            delay = after.delays.get((sender, name), 0)
            if delay != before.delays.get((sender, name), 0):
                state = {0: "is back", DOWN: "has gone silent"}.get(delay, f"is {delay} steps late")
                self.tell(step, f"the link from {sender} {state}")
        lost = [source for source in before.sources if source not in after.sources]
        if lost:
            self._cut_off(step, lost, after)

    def _went_quiet(self, step: int, source: str, since: int) -> None:
        self.quiet.add(source)
        if source == self._spec.info.name:
            self.warn(step, f"the sensor of {source} has been quiet since step {since}; going on without it")
        elif self._may_tell(step, self._sensor_allowances[source], "readings keep coming and going"):
            self.tell(step, f"no usable reading of {source} since step {since}; going on without it")
        else:
            self._quiet_untold.add(source)

    def _came_back(self, step: int, source: str) -> None:
        self.quiet.discard(source)
        if source not in self._quiet_untold:
            self.tell(step, f"readings of {source} are back")
        self._quiet_untold.discard(source)

    def _may_tell(self, step: int, allowance: _Allowance, trouble: str) -> bool:
        """What flaps would flood the log."""
        time = step * self._spec.model.period
        if time < self._hushed_until:
            return False
        if allowance.take(time):
            return True
        if trouble not in self._muted:
            self._muted.add(trouble)
            self.tell(step, f"{trouble}, so only one change in {_NOTICE_SECONDS:g} s is logged")
        return False

    def _cut_off(self, step: int, lost: list[str], view: View) -> None:
        model = self._spec.model
        left = observable(model.A, view.outputs(list(view.sources)))
        hidden = involved(observable(model.A, view.outputs(lost), left))
        if hidden:
            states = listing(model.states[state] for state in hidden)
            self.warn(
                step, f"cut off from {listing(lost)}: can no longer see {states}, and only predicts there"
            )
        else:
            self.tell(step, f"cut off from {listing(lost)}; the other sensors still see the same states")
