"""Runs a user's `Method` as an observer: one instance for each Monte Carlo run, with every result checked."""

from __future__ import annotations

import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ...errors import Refused, RunFailed
from ...maths.linalg import root as covariance_root
from ...models.readings import Readings, values_of
from ...network.graph import Phase, routes_to
from ...network.view import View
from ...user_code.parameters import from_stored
from ...util.arrays import LARGEST_VALUE, Array
from ..base import Observer, Problem, Warn
from ..options import Option
from .loading import UserClass
from .messages import pack, unpack
from .method import Method

_ROUNDING = 1e-9  # a variance may be this far below zero, as a share of the largest


class _Result(NamedTuple):
    """What one instance gave in one step."""

    estimate: Array
    message: bytes
    root: Array | None
    filtered: Array | None
    filtered_root: Array | None


class UserObserver(Observer):
    """The observer behind every method that is not in `METHODS`.

    A user's covariance may depend on the data, so each run has its own. `root` is that of the first run.
    """

    on_schedule = True
    uses_prior = True
    tracks_covariance = True
    no_filtered_form = None

    parameters: Option[dict[str, Any]] = Option(
        "parameters", dict[str, Any], {}, "For a method of your own: what it gets as self.parameters"
    )
    reference = Option("reference", str, "", "The whole path of its file, and its class")

    roots: list[Array | None]  # of each run's prediction
    held_roots: list[Array | None]  # of each run's estimate that was given out for the step just taken

    def __init__(self, view: View) -> None:
        super().__init__(view)
        if self.options.code is None:
            raise Refused(f"this hopsight has no method '{self.options.method}'. Upgrade it")
        self._user = UserClass(self.reference, self.options.code)
        if self.options.filtered and not self._user.mentions("filtered"):
            raise Refused("observer.estimate is filtered, but its step does not set self.filtered to x̂(k|k)")
        self._message = b""

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        for name, agent in problem.agents.items():
            reachable = routes_to(name, problem.graph)
            for ignored in agent.info.ignore:
                if ignored != name and ignored in reachable and problem.agents[ignored].info.sensor.p:
                    raise Refused(f"agent {name} is to ignore {ignored}, which hopsight cannot see to in it")
        return {}

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> None:
        return None

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        prior = self.prior_root(step) if root is None else root
        P0 = prior.T @ prior
        if root is None and not step and self.options.P0 is not None:
            P0 = self.options.P0  # to the last digit
        self.estimate = estimate
        try:
            self._instances = [self._started(step, x0, P0) for x0 in estimate.T]
            self._take_roots([self._first_root(instance, step) for instance in self._instances])
        except RunFailed as failure:
            if step:
                raise
            raise Refused(str(failure).rstrip(".")) from failure.__cause__

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        runs = len(self._instances)
        y = self._own_reading(step, readings)
        heard = {sender: unpack(shared[sender], runs) for sender in sorted(shared)}
        results = []
        for run, instance in enumerate(self._instances):
            inbox = {sender: messages[run] for sender, messages in heard.items() if messages is not None}
            instance.step_number = step
            returned = self._call(instance, "step", step, y[:, run].copy(), u[:, run].copy(), inbox)
            try:
                results.append(self._checked(instance, returned))
            except ValueError as fault:
                raise self._failure(step, self._user.place_of_result("step"), f"it {fault}.") from None
        self.held_roots = self.roots
        self.estimate = np.column_stack([result.estimate for result in results])
        self._message = b"".join([result.message for result in results])
        self._take_roots([result.root for result in results])
        if self.options.filtered:
            self.filtered = np.column_stack([np.asarray(result.filtered) for result in results])
            self.held_roots = [result.filtered_root for result in results]
            self.filtered_root = self.held_roots[0]

    def share(self) -> bytes:
        return self._message

    def _started(self, step: int, x0: Array, P0: Array) -> Method:
        """It gets copies, so that what it changes in place touches nobody else."""
        instance = object.__new__(self._user.kind)
        arrays = {"A": self.model.A, "B": self.model.B, "Q": self.model.Q, "x0": x0, "P0": P0}
        arrays |= {"C": self.sensor.C, "R": self.sensor.R}
        vars(instance).update(
            {name: np.array(array, order="C") for name, array in arrays.items()},
            name=self.name,
            neighbours=list(self.view.spec.info.hears),
            agents=sorted(self.view.infos),
            parameters=from_stored(self.parameters),
            period=self.model.period,
            step_number=step,
        )
        self._call(instance, "__init__", step)
        self._call(instance, "start", step)
        return instance

    def _call(self, instance: Any, function: str, step: int, *arguments: Any) -> Any:
        try:
            return getattr(instance, function)(*arguments)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            cause = "".join(traceback.format_exception_only(error)).strip()
            raise self._failure(step, self._user.place_of_error(error, function), cause) from error

    def _failure(self, step: int, place: str, cause: str) -> RunFailed:
        name = self._user.kind.__name__
        return RunFailed(f"{name} failed at agent {self.name} in step {step}, in {place}: {cause}")

    def _own_reading(self, step: int, readings: Readings) -> Array:
        runs = len(self._instances)
        reading = readings.get(self.name, step)
        if reading is None or self.name not in self.sources:
            return np.full((self.sensor.p, runs), np.nan)
        y = values_of([reading], runs).copy()
        y[list(reading.gaps)] = np.nan
        return y

    def _first_root(self, instance: Method, step: int) -> Array | None:
        try:
            return self._root(instance, "covariance")
        except ValueError as fault:
            raise self._failure(step, self._user.place_of_result("start"), f"it {fault}.") from None

    def _checked(self, instance: Method, returned: Any) -> _Result:
        """Raises ValueError, with words that can follow "it"."""
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if not is_pair or not isinstance(returned[1], Mapping | None):
            raise ValueError("must return the estimate and a dict of arrays, as in `return x, {'x': x}`")
        n = self.model.n
        estimate = _numbers(returned[0], (n,), "returns an estimate")
        message = pack(returned[1] or {}, n)
        root = self._root(instance, "covariance")
        if not self.options.filtered:
            return _Result(estimate, message, root, None, None)
        filtered = _numbers(instance.filtered, (n,), "has a self.filtered")
        return _Result(estimate, message, root, filtered, self._root(instance, "filtered_covariance"))

    def _root(self, instance: Method, attribute: str) -> Array | None:
        if (given := getattr(instance, attribute)) is None:
            return None
        P = _numbers(given, (self.model.n, self.model.n), f"has a self.{attribute}")
        P = (P + P.T) / 2
        try:
            return np.linalg.cholesky(P).T.astype(float, order="C")
        except np.linalg.LinAlgError:
            if np.linalg.eigvalsh(P)[0] < -_ROUNDING * np.abs(P).max():
                raise ValueError(f"has a self.{attribute} that is not positive semidefinite") from None
            return covariance_root(P)

    def _take_roots(self, roots: list[Array | None]) -> None:
        self.roots = roots
        self.root = root = roots[0]
        if root is None:
            self.deviations = None
        else:
            self.deviations = np.linalg.norm(np.hstack([root, root @ self.sensor.C.T]), axis=0)


def _numbers(value: Any, shape: tuple[int, ...], subject: str) -> Array:
    """A copy as float64. With one state, a plain number will do."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        what = "complex" if array.dtype.kind == "c" else f"a {type(value).__name__}"
        raise ValueError(f"{subject} that is {what}, and not an array of real numbers")
    if array.shape != shape and not (array.shape == () and shape[0] == 1):
        raise ValueError(f"{subject} of shape {array.shape}, where the shape must be {shape}")
    if not np.abs(array).max() < LARGEST_VALUE:
        if np.isnan(array).any():
            raise ValueError(f"{subject} that holds NaN. Note that y is NaN where a reading is missing")
        raise ValueError(f"{subject} that has diverged: it holds a number beyond {LARGEST_VALUE:g}")
    return array.astype(float).reshape(shape)
