"""The model itself as the plant, driven by seeded noise."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ..errors import RunFailed
from ..maths.linalg import block_diagonal, root
from ..models.model import Model
from ..models.nonlinear.output import NonlinearOutput
from ..models.sensor import OutputFunction, stacked
from ..models.sensor_form import SensorForm, output_function
from ..models.user_function import FunctionFailed
from ..util.arrays import Array
from ..util.randomness import stream
from ..util.serialization import from_plain
from .base import Channel, Sample, Source, SourceSpec

_BLOCK = 64  # steps of noise per draw


class Simulated(Source):
    """A source that steps the model, for any number of Monte Carlo runs at once."""

    lost_on_restart = "the simulated plant would lose its state"

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        # In one memory order, so that products round alike in a plant server and in `simulate`.
        given = {name: np.ascontiguousarray(array) for name, array in spec.arrays.items()}
        seed = spec.options["seed"]
        sizes = spec.options["sizes"]
        self._n = n = channel.states
        A, B, Q, u0 = (given[name] for name in ("A", "B", "Q", "u0"))
        model = Model(A, B, Q, u0, channel.period, (), spec.options.get("f"), given.get("intensity"))
        self._dynamics = model.dynamics
        self._is_integrated = model.intensity is not None  # then each step has a process noise of its own
        self._outputs = _outputs(spec, given["C"])
        self._sample_order = _sample_order(spec)
        self._feedthrough = given["D"] if given["D"].any() else None
        self._offset = np.concatenate([np.zeros(n), given["y0"]])[:, None]
        self._u0 = u0[:, None]
        self._streams = [(stream(seed, "process"), n)]
        self._streams += [(stream(seed, "sensor", agent), size) for agent, size in sizes.items()]
        process = np.eye(n) if self._is_integrated else root(Q).T
        self._mixing = block_diagonal([process, np.linalg.cholesky(given["R"]).astype(float)])
        # An output's rounding, over its noise, is this times the size of the state.
        self._coarseness = np.finfo(float).eps * np.abs(given["C"]) / np.sqrt(np.diag(given["R"]))[:, None]
        self._safe_size = 0.1 / max(self._coarseness.sum(axis=1).max(initial=0.0), 1e-100)
        # A run that is simulated alone takes its own column of the noise of all runs.
        self._width, column = spec.options.get("column_of", (channel.runs, 0))
        self._columns = slice(column, column + channel.runs)
        draw = stream(seed, "initial").standard_normal((self._width, n)).T[:, self._columns]
        self._x = given["x0"][:, None] + root(given["P0"]).T @ draw
        self._step = 0

    def step(self, u: Array) -> Sample:
        if not (self.channel.outputs or self.spec.options["truth"]):
            # Every sensor is real, so an unstable model must not end the run by growing unseen.
            return Sample(np.empty((0, self.channel.runs)))
        if not self._step % _BLOCK:
            self._noise = self._draw() + self._offset
        x = self._x
        if np.abs(x).max() > self._safe_size:
            self._check_precision()
        try:
            readings = self._read_and_move(x, u - self._u0, self._noise[self._step % _BLOCK])
        except FunctionFailed as failure:
            raise failure.in_step(self._step) from failure.__cause__
        if self._sample_order is not None:
            readings = np.concatenate([readings, u]).take(self._sample_order, axis=0)
        self._step += 1
        return Sample(readings, x if self.spec.options["truth"] else None)

    def _read_and_move(self, x: Array, u: Array, noise: Array) -> Array:
        if self._is_integrated:
            self._x = np.empty_like(x)
            for run, white in enumerate(noise[: self._n].T):
                following, _, noise_root = self._dynamics.linearise(x[:, run], u[:, run])
                assert noise_root is not None
                self._x[:, run] = following + white @ noise_root
        else:
            self._x = self._dynamics.predict(x, u) + noise[: self._n]
        readings = self._outputs.expect(x, u)
        if self._feedthrough is not None:
            readings += self._feedthrough.dot(u)
        return self._outputs.wrapped(readings + noise[self._n :])

    def _draw(self) -> Array:
        kind = self.spec.options["noise"]
        runs = self.channel.runs
        if kind == "none":
            return np.zeros((_BLOCK, len(self._mixing), runs))
        bound = np.sqrt(3)  # of a uniform number with unit variance
        draws = [
            random.standard_normal((size, _BLOCK, self._width))
            if kind == "gaussian"
            else random.uniform(-bound, bound, (size, _BLOCK, self._width))
            for random, size in self._streams
        ]
        mixed = self._mixing @ np.concatenate(draws)[..., self._columns].reshape(len(self._mixing), -1)
        return mixed.reshape(-1, _BLOCK, runs).transpose(1, 0, 2)

    def _check_precision(self) -> None:
        size = np.abs(self._x)
        if (self._coarseness @ size).max(initial=0.0) > 0.1 or not size.max() < 1e99:
            raise RunFailed(
                f"The plant has outgrown float64 at step {self._step:,}: its state is {size.max():.2g}, so "
                "that rounding is about to hide the noise and the errors would be meaningless. Set run.steps "
                "below that, or stabilise the plant with plant.input.feedback."
            )


def _outputs(spec: SourceSpec, C: Array) -> OutputFunction:
    """Those of all sensors, in the order of the agents."""
    sensors = []
    rest = C
    for agent, size in spec.options["sizes"].items():
        kinds = from_plain(list[NonlinearOutput], spec.options.get("anchored", {}).get(agent, []))
        stored = spec.options.get("forms", {}).get(agent)
        sensors.append(output_function(rest[:size], kinds, stored and from_plain(SensorForm, stored)))
        rest = rest[size:]
    return stacked(sensors, C.shape[1])


def _sample_order(spec: SourceSpec) -> np.ndarray | None:
    """Each agent's readings and then its measured inputs, as rows of all the readings with u below them."""
    if "measured" not in spec.options:
        return None
    sizes = spec.options["sizes"]
    outputs = sum(sizes.values())
    rows = iter(range(outputs))
    order: list[int] = []
    for agent, inputs in spec.options["measured"].items():
        order += [*islice(rows, sizes.get(agent, 0)), *(outputs + index for index in inputs)]
    return np.array(order)
