"""Outputs that are not linear: the distance and the angle from a fixed anchor to a position.

They are the last rows of a sensor. Their rows of its C hold the gradient at observer.x0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..util.arrays import Array
from ..util.serialization import Key, keyed

RANGE = "range"
BEARING = "bearing"


@keyed
@dataclass(frozen=True)
class AnchoredOutput:
    """A range or a bearing of the position whose coordinates are the entries `states` of x.

    A range is offset + scale × the distance. Coordinates of `anchor` beyond the states are fixed distances.
    """

    kind: Annotated[str, Key("kind")]
    states: Annotated[tuple[int, ...], Key("states")]
    anchor: Annotated[tuple[float, ...], Key("anchor")]
    scale: Annotated[float, Key("scale")] = 1.0
    offset: Annotated[float, Key("offset")] = 0.0

    def value(self, x: Array) -> Array:
        """What it reads for each column of x."""
        apart = self._apart(x)
        if self.kind == BEARING:
            return np.arctan2(apart[1], apart[0])
        return self.offset + self.scale * self.distance(x)

    def distance(self, x: Array) -> Array:
        """From the anchor, for each column of x. For a bearing it is the distance in the plane."""
        apart = self._apart(x)
        fixed = sum(gap**2 for gap in self.anchor[len(self.states) :]) if self.kind == RANGE else 0.0
        return np.sqrt(np.sum(apart**2, axis=0) + fixed)

    def gradient(self, x: Array) -> Array:
        """Its row of the Jacobian at the vector x. On the anchor there is none, and it is zero."""
        row = np.zeros(len(x))
        apart = self._apart(x[:, None])[:, 0]
        distance = float(self.distance(x[:, None])[0])
        if distance and self.kind == BEARING:
            row[list(self.states)] = np.array([-apart[1], apart[0]]) / distance**2
        elif distance:
            row[list(self.states)] = self.scale * apart / distance
        return row

    def _apart(self, x: Array) -> Array:
        return x[list(self.states)] - np.array(self.anchor[: len(self.states)])[:, None]


def expected_outputs(C: Array, anchored: Sequence[AnchoredOutput], x: Array) -> Array:
    """What a sensor reads with no noise and no offset, with a column for each column of x."""
    outputs = C @ x
    for row, output in enumerate(anchored, len(C) - len(anchored)):
        outputs[row] = output.value(x)
    return outputs


def wrapped(difference: Array, anchored: Sequence[AnchoredOutput]) -> Array:
    """A difference of outputs, with a row per output, whose bearings are brought within ±π in place."""
    for row, output in enumerate(anchored, len(difference) - len(anchored)):
        if output.kind == BEARING:
            difference[row] = wrapped_angle(difference[row])
    return difference


def wrapped_angle(angle: Array) -> Array:
    """The same angle within ±π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def jacobian(C: Array, anchored: Sequence[AnchoredOutput], x: Array) -> Array:
    """A sensor's C, linearised at the vector x."""
    linearised = C.copy()
    for row, output in enumerate(anchored, len(C) - len(anchored)):
        linearised[row] = output.gradient(x)
    return linearised
