"""The `range` and `bearing` of an agent, as further rows of its sensor."""

from __future__ import annotations

import numpy as np

from ...errors import suggest
from ...models.linear import Model
from ...models.range_bearing import BEARING, RANGE, AnchoredOutput
from ...util.arrays import Array
from .. import schema
from ..document import Document, Key
from .plant import NamedOutputs

_MOST_DIMENSIONS = 3


def with_anchored(
    document: Document, name: str, agent: schema.AgentSection, linear: NamedOutputs, model: Model, x0: Array
) -> NamedOutputs:
    """The linear outputs, and then the range and the bearing, whose rows of C are linearised at x0."""
    given = {RANGE: agent.range, BEARING: agent.bearing}
    anchored = tuple(
        _output(document, ("agents", name, kind), kind, section, model)
        for kind, section in given.items()
        if section is not None
    )
    if not anchored:
        return linear
    return NamedOutputs(
        linear.names + tuple(output.kind for output in anchored),
        np.vstack([linear.C, *(output.gradient(x0) for output in anchored)]),
        np.vstack([linear.D, np.zeros((len(anchored), model.m))]),
        np.append(linear.y0, np.zeros(len(anchored))),
        anchored,
    )


def _output(document: Document, key: Key, kind: str, section: schema.Bearing, model: Model) -> AnchoredOutput:
    states = section.states
    for state in states:
        if state not in model.states:
            raise document.refusal(
                (*key, "states"), f"'{state}' is not a state. {suggest(state, model.states)}"
            )
    if len(set(states)) < len(states):
        raise document.refusal((*key, "states"), "a state is named twice. Give each coordinate its own.")
    if kind == BEARING and len(states) != 2:
        raise document.refusal((*key, "states"), "a bearing is an angle in a plane. Give two states.")
    if not 1 <= len(states) <= _MOST_DIMENSIONS:
        raise document.refusal(
            (*key, "states"), "these are the coordinates of a position. Give one to three."
        )
    if not len(states) <= len(section.anchor) <= _MOST_DIMENSIONS:
        raise document.refusal(
            (*key, "anchor"),
            f"it has {len(section.anchor)} coordinates. Give one for each of the {len(states)} states, "
            "and three at most.",
        )
    places = tuple(model.states.index(state) for state in states)
    anchor = tuple(map(float, section.anchor))
    if isinstance(section, schema.Distance):
        return AnchoredOutput(kind, places, anchor, float(section.scale), float(section.offset))
    return AnchoredOutput(kind, places, anchor)
