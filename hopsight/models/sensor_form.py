"""What a sensor has beyond its matrix and its ranges and bearings, as it is sent and stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from ..user_code.functions import given_code
from ..user_code.parameters import from_stored
from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .nonlinear.output import NonlinearOutput
from .sensor import OutputFunction, Pick, last_rows
from .user_function import UserFunction

NOT_FROM_H = -1


@keyed
@dataclass(frozen=True, eq=False)
class SensorForm:
    """The sensor's first outputs are these `entries` of the `size` numbers that the function `h` gives."""

    h: Annotated[str | None, Key("h")] = None  # the identity of one of the model's functions
    size: Annotated[int, Key("size")] = 0
    entries: Annotated[tuple[int, ...], Key("entries")] = ()
    parameters: Annotated[dict[str, Any], Key("parameters")] = field(
        default_factory=dict
    )  # its own, as stored
    angles: Annotated[tuple[int, ...], Key("angles")] = ()  # among its outputs
    # The share in its outputs of inputs that are measured, which its own agent may not have in time.
    feedthrough: Annotated[Array | None, Key("feedthrough")] = None

    since = 3

    def check(self, outputs: int, inputs: int | None = None) -> None:
        """Raises ValueError if what a peer has sent does not fit."""
        if self.h is not None and given_code(self.h) is None:
            raise ValueError("its sensor's function is not in this node's config")
        fits = len(self.entries) <= outputs and all(NOT_FROM_H <= entry < self.size for entry in self.entries)
        fits &= all(0 <= row < outputs for row in self.angles) and (self.h is None) == (not self.entries)
        if (D := self.feedthrough) is not None:
            fits &= D.ndim == 2 and D.shape == (outputs, inputs or D.shape[-1]) and bool(np.isfinite(D).all())
        if not fits:
            raise ValueError("its sensor's function, angles or feedthrough do not fit its outputs")
        try:
            from_stored(self.parameters)
        except (KeyError, TypeError) as error:
            raise ValueError("its sensor's parameters cannot be read") from error


def output_function(
    C: Array, nonlinear: Sequence[NonlinearOutput], form: SensorForm | None
) -> OutputFunction:
    """One sensor's outputs, from the parts in which configs and run folders have them."""
    kinds = last_rows(nonlinear, len(C))
    if form is None:
        return OutputFunction(C, nonlinear=kinds)
    picks = {}
    if form.h is not None:
        h = UserFunction(form.h, form.size, form.parameters, may_skip=True)
        picks = {row: Pick(h, entry) for row, entry in enumerate(form.entries) if entry != NOT_FROM_H}
    return OutputFunction(C, nonlinear=kinds, picks=picks, angles=frozenset(form.angles), D=form.feedthrough)
