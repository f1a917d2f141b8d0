"""What a scenario looks for in a recording, and the titles that each of those things may have."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..files.tables.names import NameMatcher
from .header import Vocabulary
from .times.split_dates import DATE_PARTS
from .times.time_column import NANOSECONDS
from .times.time_reader import free_time_names

Sensors = Mapping[str, Sequence[str]]  # the names of each agent's outputs, with "" where one has none

_EXPORTED = re.compile(r"step|time|(?:true|input|est|std)_.+|.+\.\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Wanted:
    """What the scenario looks for in a recording."""

    sensors: Sensors
    states: Sequence[str]
    period: float
    inputs: int = 0
    others: Sequence[str] = ()  # agents whose data are skipped without a warning
    outputs: Sequence[str] = ()  # the plant's, whether or not an agent measures them
    every: int = 1  # the steps between two readings of its fastest sensor
    input_names: Sequence[str] = ()
    # The inputs that each agent of the scenario measures. They are the last of its entries in `sensors`.
    measured: Mapping[str, Sequence[int]] = field(default_factory=dict)
    sparse: Collection[str] = ()  # agents that read few of their outputs, so that some may be absent

    def outputs_of(self, agent: str) -> Sequence[str]:
        """Without the inputs that it measures."""
        names = self.sensors[agent]
        return names[: len(names) - len(self.measured.get(agent, ()))]

    @property
    def recorded_inputs(self) -> list[int]:
        """Those that no agent measures."""
        measured = {index for indices in self.measured.values() for index in indices}
        return [index for index in range(self.inputs) if index not in measured]


class Quantity(NamedTuple):
    """A reading, an input or a true state. `titles` has the best first, and messages offer `shown`."""

    purpose: str
    shown: str
    titles: list[str]
    agent: str | None = None
    is_input: bool = False
    output: str = ""  # the name of what a reading measures


class Titles:
    """The quantities that are wanted. `values` is the scenario's key of that name."""

    def __init__(self, wanted: Wanted, values: Sequence[str]) -> None:
        self._wanted = wanted
        self._values = values
        outputs = (name for names in wanted.sensors.values() for name in names)
        self._names = {*wanted.others, *wanted.states, *wanted.sensors, *outputs}
        self.readings = {agent: list(self._outputs(agent)) for agent in wanted.sensors}
        names = [title for quantity in self.all_readings for title in quantity.titles]
        taken = [*names, *wanted.others, *wanted.states, *wanted.outputs, *values]
        self._taken = {name.casefold() for name in taken}
        for agent, quantities in self.readings.items():
            for index in wanted.measured.get(agent, ()):
                purpose, shown, titles, *_ = self._input(index)
                titles = [f"{agent}.{len(quantities) + 1}", *titles]
                quantities.append(Quantity(f"{purpose}, measured by {agent}", shown, titles, agent, True))
        self.inputs = [self._input(index) for index in wanted.recorded_inputs]
        self.truth = [
            Quantity(f"truth of {state}", f"true_{state}", [f"true_{state}"]) for state in wanted.states
        ]
        self.reading_names = {title for quantity in self.all_readings for title in quantity.titles}
        self.time_names = free_time_names([*taken, *wanted.input_names])
        self.agents = NameMatcher([*wanted.sensors, *wanted.others])
        self.tags = NameMatcher([*wanted.sensors, *wanted.others, *wanted.input_names])

    @property
    def all_readings(self) -> list[Quantity]:
        return [quantity for quantities in self.readings.values() for quantity in quantities]

    def vocabulary(self, rename: Mapping[str, str]) -> Vocabulary:
        agents = [*self._wanted.sensors, *self._wanted.others]
        quantities = [*self.all_readings, *self.inputs, *self.truth]
        shown = ["agent", "step", "time", *(quantity.shown for quantity in quantities)]
        titles = Counter(title for quantity in quantities for title in set(quantity.titles))
        names = [*shown, "value", NANOSECONDS, *titles, *agents, *self._values, *self.time_names]
        tags = [*agents, *(title for title in titles if titles[title] == 1)]
        return Vocabulary(names, shown, rename, tags, DATE_PARTS)

    def _outputs(self, agent: str) -> Iterator[Quantity]:
        wanted = self._wanted
        outputs = wanted.outputs_of(agent)
        for count, name in enumerate(outputs, 1):
            titles = [f"{agent}.{count}"]
            if len(outputs) == 1:
                # An export numbers the column of an agent whose name another column has.
                titles.insert(1 if _EXPORTED.fullmatch(agent) else 0, agent)
            if name:
                titles.append(name)
            if len(outputs) > 1 and f"{agent}_{count}" not in self._names:
                titles.append(f"{agent}_{count}")  # as MATLAB's writetable has it
            which = f" {count}" if len(outputs) > 1 else ""
            yield Quantity(f"reading{which} of {agent}", titles[0], titles, agent, output=name)

    def _input(self, index: int) -> Quantity:
        """The short titles yield to the scenario's own names."""
        count = index + 1
        short = [f"input{count}", f"u{count}", f"u_{count}"]
        if max(self._wanted.inputs, len(self._wanted.input_names)) == 1:
            short += ["input", "u"]
        titles = [*self._wanted.input_names[index:count], f"input_{count}"]
        titles += [title for title in short if title not in self._taken]
        return Quantity(f"input {count}", titles[0], list(dict.fromkeys(titles)), is_input=True)
