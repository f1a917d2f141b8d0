"""A user's f(x, u, p) or h(x, u, p): called, checked, and differentiated by differences."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from ..errors import RunFailed
from ..user_code.functions import FunctionCode, given_code
from ..user_code.parameters import from_stored
from ..util.arrays import Array
from .angles import short_way

# The kernel's functions.h has the same.
_NUDGE = 1e-4  # of a state's standard deviation
_LEAST_SCALE = 1e-6  # of a state's size, so that its rounding does not swallow the nudge
_UNKNOWN_SCALE = 1e-3  # stands in for a standard deviation of 0
_CENTRAL_SCALE = 1e-2  # of a state's size, where its standard deviation is not known


class FunctionFailed(RunFailed):
    """A user's function has raised, or has returned what cannot be used."""

    reached: int | None = None  # the step whose estimate could not be made

    def in_step(self, step: int, reached: int | None = None) -> FunctionFailed:
        """`reached` is a later step, if the filter had gone back for a late reading."""
        failure = FunctionFailed(f"In step {step:,}, {self}")
        failure.reached = step if reached is None else reached
        return failure


class UserFunction:
    """Gives `size` numbers, or with None as many as it likes. Its code is not run before the first call.

    `own` are its parameters beyond the plant's, as stored. With `may_skip` it may give None, which becomes
    NaN.
    """

    def __init__(
        self, identity: str, size: int | None, own: Mapping[str, Any] | None = None, may_skip: bool = False
    ) -> None:
        self.identity = identity
        self.size = size
        self._own = dict(own or {})
        self._may_skip = may_skip

    def with_plant_parameters(self, values: Mapping[str, float]) -> UserFunction:
        return UserFunction(self.identity, self.size, {**values, **self._own}, self._may_skip)

    @cached_property
    def code(self) -> FunctionCode:
        code = given_code(self.identity)
        if code is None:
            raise RunFailed(
                "An agent's function is not in this process's config. Deploy all from one scenario."
            )
        return code

    @cached_property
    def bound(self) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The function itself, and its p."""
        return self.code.function, from_stored(self.code.parameters | self._own)

    @np.errstate(all="ignore")
    def __call__(self, x: Array, u: Array) -> Array:
        return self.at(x, u)

    def at(self, x: Array, u: Array) -> Array:
        """As a call, for a caller that has silenced NumPy's warnings."""
        function, parameters = self.bound
        try:
            result = function(x.copy(), u.copy(), parameters)
        except (Exception, SystemExit) as error:
            cause = "".join(traceback.format_exception_only(error)).strip()
            raise self.failure(f"failed in {self.code.place_of_error(error)}: {cause}", x, u) from error
        if result is None and self._may_skip and self.size:
            return np.full(self.size, np.nan)
        try:
            values = np.array(result, float).ravel()
        except (TypeError, ValueError, OverflowError):
            values = None
        if values is None or result is None:
            raise self._bad_result(f"{result!r:.60}, which is not a sequence of numbers", x, u)
        if self.size not in (None, len(values)):
            raise self._bad_result(f"a result of length {len(values)}, and not {self.size}", x, u)
        if not math.isfinite(values.dot(values)):
            self._require_finite(result, values, x, u)
        return values

    def of_columns(self, x: Array, u: Array) -> Array:
        """For a vector or for each column of x and u. A state that is not known gives NaN."""
        if x.ndim == 1:
            return self(x, u)
        if x.shape[1] == 1 and not math.isnan(x[0, 0]):
            return self(x[:, 0], u[:, 0])[:, None]
        values = np.full((x.shape[1], self.size or 0), np.nan)
        inputs = np.broadcast_to(u, (len(u), x.shape[1])).T
        known = np.flatnonzero(~np.isnan(x).any(axis=0))
        with np.errstate(all="ignore"):
            found = self._quickly_at(x.T[known], inputs[known]) if len(known) else None
            if found is not None:
                values[known] = found
            else:
                for column in known:
                    values[column] = self.at(x[:, column], inputs[column])
        return values.T

    @np.errstate(all="ignore")
    def linearise(self, x: Array, u: Array, std: Array | None, angles: Sequence[int]) -> tuple[Array, Array]:
        """Its value and its Jacobian. Each state is nudged by a small share of its deviation `std`.

        Then one side is enough: the error is that share of what the linearisation itself leaves out.
        """
        if std is not None:
            n = len(x)
            scales = _scales(x, std)
            values = self._quickly_at(_nudges(n)[: n + 1] * scales + x, u[None].repeat(n + 1, axis=0))
            if values is not None:
                changes = values[1:] - values[0]
                if math.isnan(size := np.vdot(changes, changes)):
                    changes[:, np.isnan(values[0])] = 0.0  # these are out of view
                    size = np.vdot(changes, changes)
                if angles and size > np.pi:
                    changes[:, angles] = short_way(changes[:, angles])
                if not math.isnan(size):
                    return values[0], changes.T / (_NUDGE * scales)
        return self.linearise_centrally(x, u, std, angles)

    @np.errstate(all="ignore")
    def linearise_centrally(
        self, x: Array, u: Array, std: Array | None, angles: Sequence[int]
    ) -> tuple[Array, Array]:
        """As `linearise`, by central differences wherever both sides have a value."""
        n = len(x)
        scales = _scales(x, std)
        values = self._quickly_at(_nudges(n) * scales + x, u[None].repeat(2 * n + 1, axis=0))
        if values is None:
            values = self._carefully_at(_nudges(n) * scales + x, u)
        changes = values[1 : n + 1] - values[n + 1 :]
        if math.isnan(size := np.vdot(changes, changes)):
            return _one_sided(values, scales, angles)
        if angles and size > np.pi:
            changes[:, angles] = short_way(changes[:, angles])
        return values[0], changes.T / (2 * _NUDGE * scales)

    def failure(self, what: str, x: Array, u: Array) -> FunctionFailed:
        return FunctionFailed(f"{self.code.name} {what}. It was given x = {_shown(x)} and u = {_shown(u)}.")

    def _quickly_at(self, points: Array, inputs: Array) -> Array | None:
        """A row for each point, or None if anything is out of the ordinary. It may change its arguments."""
        function, parameters = self.bound
        try:
            results = list(map(function, points, inputs, repeat(parameters)))
            values = np.array(results, float).reshape(len(points), self.size or -1)
        except (Exception, SystemExit):
            return None
        if results[0] is results[-1]:  # it fills one buffer again and again
            return None
        if math.isfinite(np.vdot(values, values)):
            return values
        skipped = sum(result.count(None) for result in results if type(result) in (list, tuple))
        return values if self._may_skip and skipped == values.size - np.isfinite(values).sum() else None

    def _carefully_at(self, points: Array, u: Array) -> Array:
        """At the edge of its domain, as for the root of an empty tank's level, one side is enough."""
        n = points.shape[1]
        centre = self.at(points[0], u)
        values = np.full((len(points), len(centre)), np.nan)
        values[0] = centre
        for above in range(1, n + 1):
            try:
                values[above] = self.at(points[above], u)
            except FunctionFailed:
                values[above + n] = self.at(points[above + n], u)
                continue
            with suppress(FunctionFailed):
                values[above + n] = self.at(points[above + n], u)
        return values

    def _require_finite(self, result: Any, values: Array, x: Array, u: Array) -> None:
        entries = np.array(result, object).ravel()
        for index in np.flatnonzero(~np.isfinite(values)):
            if not (self._may_skip and entries[index] is None):
                found = "NaN" if entries[index] is not None and np.isnan(values[index]) else entries[index]
                raise self._bad_result(f"{found} as entry {index + 1}", x, u)

    def _bad_result(self, what: str, x: Array, u: Array) -> FunctionFailed:
        return self.failure(f"in {self.code.place_of_result()}, returned {what}", x, u)


def _scales(x: Array, std: Array | None) -> Array:
    """A state's deviation, but not so wide that the nudge would leave the neighbourhood of x."""
    size = np.abs(x)
    if std is None:
        return _CENTRAL_SCALE * (size + 1)
    scales: Array = np.minimum(std + _LEAST_SCALE * size, size + 1)
    if np.count_nonzero(scales) < len(scales):
        scales[scales == 0] = _UNKNOWN_SCALE
    return scales


@lru_cache(maxsize=4)
def _nudges(n: int) -> Array:
    """A row for no nudge, then one for each state upwards, and then downwards."""
    return _NUDGE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])


def _one_sided(values: Array, scales: Array, angles: Sequence[int]) -> tuple[Array, Array]:
    """From whichever sides have a value. An entry that has neither is out of view."""
    n = len(scales)
    sides = np.array([values[1 : n + 1] - values[0], values[0] - values[n + 1 :]])
    if angles:
        sides[:, :, angles] = short_way(sides[:, :, angles])
    known = np.sum(~np.isnan(sides), axis=0)
    changes = np.nansum(sides, axis=0) / np.maximum(known, 1)
    return np.where(known.all(axis=0), values[0], np.nan), changes.T / (_NUDGE * scales)


def _shown(vector: Array) -> str:
    return f"[{', '.join(f'{value:.10g}' for value in vector[:60])}{', …' * (len(vector) > 60)}]"
