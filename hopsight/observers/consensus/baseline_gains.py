"""The gains of one step of a baseline filter, and what they do to the error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hopsight.util.arrays import Array

from ..verification.error_rules import ErrorRule, Terms


class OwnOutputs(NamedTuple):
    """A sensor's outputs that are present, with unit noise: `whitening` y = H ξ + noise."""

    H: Array
    whitening: Array


class SharedTerms(NamedTuple):
    """How an agent makes its message: the vector `of_prior` z + `of_reading` y, and then the `header`."""

    of_prior: Array
    of_reading: Array
    header: bytes


class Correction(NamedTuple):
    """What an agent's own reading does: the gain K, the root of the corrected P, and the message."""

    gain: Array
    root: Array
    message: SharedTerms


class FusionGains(NamedTuple):
    """f = z + `gain` (m − `expected` z), for the messages' stacked vectors m. `root` is that of M."""

    gain: Array
    expected: Array
    root: Array


class BaselineStep(NamedTuple):
    """The gains of every agent in one step."""

    corrections: dict[str, Correction]
    fusions: dict[str, FusionGains]

    def error_rule(self, circle: list[str], A: Array, C: Array) -> ErrorRule:
        """For the agent that is first in `circle` and has the sensor C."""
        agent = circle[0]
        fusion = self.fusions[agent]
        gains = A @ fusion.gain
        errors = {}
        noises = {}
        column = 0
        for name in circle:
            message = self.corrections[name].message
            gain = gains[:, column : column + len(message.of_prior)]
            column += len(message.of_prior)
            errors[name] = gain @ message.of_prior
            noises[name] = gain @ message.of_reading
        # With the true state for every z, a message is as expected. So only errors and noises remain.
        errors[agent] += A - gains @ fusion.expected
        K = self.corrections[agent].gain
        return ErrorRule(Terms(errors, noises), Terms({agent: np.eye(len(A)) - K @ C}, {agent: K}))
