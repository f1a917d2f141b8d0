"""The distance and the angle from a fixed anchor to a position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...util.arrays import Array
from ...util.scenario_keys import BadKey, ScenarioKey
from ...util.serialization import Key, keyed
from ..angles import FULL_TURN
from .output import NonlinearOutput

_MOST_DIMENSIONS = 3
_PLACE = (
    ScenarioKey("states", list[str], "The states that are the position", required=True),
    ScenarioKey("anchor", list[float], "Where the sensor stands", required=True),
)
_CALIBRATION = "It reads offset + scale × the distance"


@dataclass(frozen=True)
class Anchored(NonlinearOutput):
    """A sensor that looks from `anchor` at the position whose coordinates are its states."""

    anchor: Annotated[tuple[float, ...], Key("anchor")]
    # Format 2 has these two for a bearing as well, where they have no effect.
    scale: Annotated[float, Key("scale")] = 1.0
    offset: Annotated[float, Key("offset")] = 0.0

    since = 2

    @property
    def position(self) -> tuple[int, ...]:
        return self.states

    @property
    def landmark(self) -> dict[int, float]:
        return dict(zip(self.states, self.anchor, strict=False))

    def check(self) -> None:
        if not 1 <= len(self.states) <= _MOST_DIMENSIONS:
            raise BadKey("states", "these are the coordinates of a position. Give one to three.")
        if not len(self.states) <= len(self.anchor) <= _MOST_DIMENSIONS:
            raise BadKey(
                "anchor",
                f"it has {len(self.anchor)} coordinates. Give one for each of the {len(self.states)} states, "
                "and three at most.",
            )

    def _apart(self, x: Array) -> Array:
        """From the anchor to the position, with a row per coordinate."""
        return (x[list(self.states)].T - self.anchor[: len(self.states)]).T


@keyed
@dataclass(frozen=True)
class Range(Anchored):
    """offset + scale × the distance. Coordinates of `anchor` beyond the states are fixed distances."""

    description = "It reads the distance from an anchor"
    keys = (
        *_PLACE,
        ScenarioKey("scale", float, _CALIBRATION, default=1.0, bounds={"gt": 0}),
        ScenarioKey("offset", float, _CALIBRATION, default=0.0),
    )

    def expect(self, x: Array, u: Array) -> Array:
        return self.offset + self.scale * self._distance(self._apart(x))

    def gradient(self, x: Array, u: Array) -> Array:
        """On the anchor there is none, and it is zero."""
        row = np.zeros(len(x))
        apart = self._apart(x)
        if distance := float(self._distance(apart)):
            row[list(self.states)] = self.scale * apart / distance
        return row

    def _distance(self, apart: Array) -> Array:
        fixed = sum(gap**2 for gap in self.anchor[len(self.states) :])
        return np.sqrt(np.sum(apart**2, axis=0) + fixed)


@keyed
@dataclass(frozen=True)
class Bearing(Anchored):
    """The angle in the plane of its two states, anticlockwise from the first axis or as a compass has it."""

    degrees: Annotated[bool, Key("degrees", since=3)] = False
    compass: Annotated[bool, Key("compass", since=3)] = False

    description = "It reads the angle from an anchor, by default in radians from the first axis"
    keys = (
        *_PLACE,
        ScenarioKey("degrees", bool, "Its readings are in degrees, and R in degrees squared"),
        ScenarioKey("compass", bool, "Its angle runs clockwise from the second axis"),
    )
    is_angle = True

    @property
    def full_turn(self) -> float:
        return 360.0 if self.degrees else FULL_TURN

    def expect(self, x: Array, u: Array) -> Array:
        across, up = self._apart(x)
        angle = np.arctan2(across, up) if self.compass else np.arctan2(up, across)
        return self.full_turn / FULL_TURN * angle

    def gradient(self, x: Array, u: Array) -> Array:
        """On the anchor there is none, and it is zero."""
        row = np.zeros(len(x))
        apart = self._apart(x)
        if distance := float(np.sqrt(np.sum(apart**2))):
            row[list(self.states)] = np.array([-apart[1], apart[0]]) / distance**2
        return (-1 if self.compass else 1) * self.full_turn / FULL_TURN * row

    def check(self) -> None:
        if len(self.states) != 2:
            raise BadKey("states", "a bearing is an angle in a plane. Give two states.")
        super().check()

    def doubt_about(self, recorded: Array) -> str | None:
        sizes = np.abs(recorded[np.isfinite(recorded)])
        if self.degrees or not (len(sizes) and np.median(sizes) > 2 * np.pi and sizes.max() <= 360):
            return None
        return (
            f"its recorded angles reach {sizes.max():.4g}, so they may be degrees. They are read as radians. "
            "If they are degrees, add 'degrees: true', and give R in degrees squared. If they run clockwise "
            "from the second axis, add 'compass: true'."
        )
