"""What every kind of nonlinear sensor provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, ClassVar, Self

from ...errors import suggest
from ...util.arrays import Array
from ...util.scenario_keys import BadKey, ScenarioKey
from ...util.serialization import Key, keyed
from ...util.version import NEWEST_FORMAT
from ..angles import FULL_TURN
from . import SENSOR_KINDS


@keyed
@dataclass(frozen=True)
class NonlinearOutput(ABC):
    """One number that a sensor reads, as a function of the entries `states` of x.

    A kind is a `keyed` frozen dataclass. It has a field for each of its scenario `keys`, under the same name.
    """

    kind: Annotated[str, Key("kind")]
    states: Annotated[tuple[int, ...], Key("states")]

    description: ClassVar[str]
    keys: ClassVar[tuple[ScenarioKey, ...]]  # with `states`, as a list of names
    is_angle: ClassVar[bool] = False
    since: ClassVar[int] = NEWEST_FORMAT  # the first format that has this kind

    @abstractmethod
    def expect(self, x: Array, u: Array) -> Array:
        """What it reads, for a vector or for each column of x and u."""

    @abstractmethod
    def gradient(self, x: Array, u: Array) -> Array:
        """Its row of the Jacobian at the vectors x and u."""

    def check(self) -> None:  # noqa: B027
        """Raises BadKey for values that cannot work, whether a scenario or a peer has given them."""

    def doubt_about(self, recorded: Array) -> str | None:
        """A warning, if the readings of a recording do not look like this sensor's."""
        return None

    @property
    def full_turn(self) -> float:
        """In the unit of an angle."""
        return FULL_TURN

    @property
    def position(self) -> tuple[int, ...]:
        """The states that it locates on a map, if any."""
        return ()

    @property
    def landmark(self) -> dict[int, float]:
        """Where it stands on that map, by state."""
        return {}

    @classmethod
    def from_scenario(cls, kind: str, given: Mapping[str, Any], state_names: Sequence[str]) -> Self:
        names = given["states"]
        for name in names:
            if name not in state_names:
                raise BadKey("states", f"'{name}' is not a state. {suggest(name, state_names)}")
        if len(set(names)) < len(names):
            raise BadKey("states", "a state is named twice. Give each coordinate its own.")
        values: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in given.items()
            if value is not None
        }
        output = cls(kind, **values | {"states": tuple(map(state_names.index, names))})
        output.check()
        return output

    @classmethod
    def variant(cls, plain: Mapping[str, Any]) -> type[NonlinearOutput]:
        kind = plain.get("kind")
        if not isinstance(kind, str) or kind not in SENSOR_KINDS:
            raise ValueError(f"the kind of sensor {kind!r:.40} is unknown")
        return sensor_class(kind)


def sensor_class(kind: str) -> type[NonlinearOutput]:
    module, name = SENSOR_KINDS[kind].split(":")
    found: type[NonlinearOutput] = getattr(import_module(f".{module}", __package__), name)
    return found
