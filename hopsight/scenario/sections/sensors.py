"""An agent's nonlinear sensors, as further rows of its outputs."""

from __future__ import annotations

import numpy as np

from ...models.model import Model
from ...models.nonlinear.output import NonlinearOutput, sensor_class
from ...util.arrays import Array
from ...util.scenario_keys import BadKey
from .. import schema
from ..document import Document
from .plant import NamedOutputs


def with_nonlinear(
    document: Document, name: str, agent: schema.AgentSection, linear: NamedOutputs, model: Model, x0: Array
) -> NamedOutputs:
    """The linear outputs, and then the others, whose rows of C are their gradients at x0."""
    nonlinear: list[NonlinearOutput] = []
    for kind, section in agent.nonlinear_sensors.items():
        try:
            nonlinear.append(sensor_class(kind).from_scenario(kind, dict(section), model.states))
        except BadKey as bad:
            raise document.refusal(("agents", name, kind, bad.name), str(bad)) from None
    if not nonlinear:
        return linear
    return NamedOutputs(
        linear.names + tuple(output.kind for output in nonlinear),
        np.vstack([linear.C, *(output.gradient(x0, np.zeros(model.m)) for output in nonlinear)]),
        np.vstack([linear.D, np.zeros((len(nonlinear), model.m))]),
        np.append(linear.y0, np.zeros(len(nonlinear))),
        tuple(nonlinear),
    )
