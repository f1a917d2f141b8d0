"""The `plant` section and the agents' sensors, as sampled matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import Suspicion, suggest
from ...maths.linalg import symmetric
from ...maths.sampling import hold, noise_covariance
from ...models.model import Model
from ...models.nonlinear.output import NonlinearOutput
from ...util.arrays import Array
from ...util.capacity import MAX_STATES
from ...util.number_text import counted
from .. import schema
from ..document import Key
from ..matrices import Matrices


@dataclass(frozen=True, eq=False)
class NamedOutputs:
    """Rows of y = y0 + C x + D (u − u0). A row from an agent's own C has the name ''."""

    names: tuple[str, ...]
    C: Array
    D: Array
    y0: Array
    nonlinear: tuple[NonlinearOutput, ...] = ()  # the last rows


class PlantReader:
    """Reads the `plant` section when it is made, and the agents' sensors on request."""

    def __init__(self, section: schema.PlantSection, matrices: Matrices) -> None:
        self._section = section
        self._matrices = matrices
        self._document = matrices.document
        A = self._dynamics()
        n = len(A)
        self._per_state = f"plant.A has {counted(n, 'state')}"
        B = np.zeros((n, 0)) if section.B is None else self._matrix("B", section.B, n, None)
        G = np.eye(n) if section.G is None else self._matrix("G", section.G, n, None)
        self._G = G
        self._noise_per = "state" if section.G is None else "column of plant.G"
        Q = matrices.covariance(("plant", "Q"), section.Q, G.shape[1], self._noise_per)
        for needs_input in ("D", "u0", "input"):
            if section.B is None and getattr(section, needs_input) is not None:
                raise self._document.refusal(("plant", needs_input), "the plant has no input. Give plant.B.")
        u0 = np.zeros(B.shape[1])
        if section.u0 is not None:
            u0 += matrices.vector(("plant", "u0"), section.u0, B.shape[1], "input")
        if section.time == "continuous" and section.period is None:
            raise self._document.refusal(
                ("plant", "period"), "a continuous plant needs it. Give the seconds per step."
            )
        self._period = section.period or 1.0
        self._states = self._names("states", "x", n)
        self.continuous_A = A if section.time == "continuous" else None
        self.model = self._sampled(A, B, Q, u0)
        self.actual = self.model if section.actual is None else self._actual(section.actual, A, B, Q)
        self._outputs = self._plant_outputs()
        self.output_names = self._outputs.names

    def _matrix(self, name: str, value: Any, rows: int | None, columns: int | None) -> Array:
        return self._matrices.matrix(("plant", *name.split(".")), value, rows, columns, self._per_state)

    def _dynamics(self) -> Array:
        key = ("plant", "A")
        section = self._section
        A = np.atleast_2d(self._matrices.numbers(key, section.A))
        if A.shape[0] != A.shape[1] or not A.size:
            raise self._document.refusal(key, f"it is {A.shape[0]}×{A.shape[1]}. Give a square matrix.")
        if len(A) > MAX_STATES:
            raise self._document.refusal(
                key, f"it has {len(A):,} states, and hopsight takes {MAX_STATES:,}. Reduce the model."
            )
        if section.time == "discrete":
            modes = np.linalg.eigvals(A)
            left = modes.real <= 1e-9
            unstated = "time" not in section.model_fields_set
            unstable_on_the_left = (left & (np.abs(modes) > 1 + 1e-9)).any()
            all_on_the_left = left.all() and np.abs(modes).max() > 0
            if unstable_on_the_left or (unstated and all_on_the_left):
                self._document.warn(
                    key,
                    Suspicion.of(
                        "plant.period",
                        "with its modes in the left half-plane it looks continuous, "
                        "but the plant is discrete. "
                        "If it is continuous, set plant.time: continuous and plant.period.",
                    ),
                )
        return A

    def _sampled(self, A: Array, B: Array, Q: Array, u0: Array) -> Model:
        Q = symmetric(self._G @ Q @ self._G.T)
        if self._section.time == "continuous":
            with np.errstate(all="ignore"):
                Q = noise_covariance(A, Q, self._period)
                A, B = hold(A, B, self._period)
            if not (np.isfinite(A).all() and np.isfinite(Q).all()):
                raise self._document.refusal(
                    ("plant", "period"), "the plant overflows within one period. Shorten it."
                )
        return Model(A, B, Q, u0, self._period, self._states)

    def _actual(self, actual: schema.ActualSection, A: Array, B: Array, Q: Array) -> Model:
        if actual.A is not None:
            A = self._matrix("actual.A", actual.A, *A.shape)
        if actual.B is not None:
            B = self._matrices.matrix(
                ("plant", "actual", "B"), actual.B, len(A), B.shape[1], "that is the size of plant.B"
            )
        if actual.Q is not None:
            Q = self._matrices.covariance(("plant", "actual", "Q"), actual.Q, len(Q), self._noise_per)
        return self._sampled(A, B, Q, self.model.u0)

    def _names(self, what: str, letter: str, count: int) -> tuple[str, ...]:
        names = getattr(self._section, what)
        if names is None:
            return tuple(f"{letter}{index + 1}" for index in range(count))
        if len(names) != count:
            raise self._document.refusal(
                ("plant", what), f"it has {len(names)} names. Give {count}, one for each."
            )
        for index, name in enumerate(names):
            if not name.strip() or not name.isprintable() or name in names[:index]:
                raise self._document.refusal(
                    ("plant", what), f"{name!r} is empty, unprintable or repeated. Rename it."
                )
        return tuple(names)

    def _plant_outputs(self) -> NamedOutputs:
        section = self._section
        n = self.model.n
        m = self.model.m
        if section.C is None:
            for needs_outputs in ("D", "outputs"):
                if getattr(section, needs_outputs) is not None:
                    raise self._document.refusal(
                        ("plant", needs_outputs), "the plant has no outputs. Give plant.C."
                    )
            return NamedOutputs((), np.zeros((0, n)), np.zeros((0, m)), np.zeros(0))
        C = self._matrix("C", section.C, None, n)
        D = np.zeros((len(C), m))
        y0 = np.zeros(len(C))
        if section.D is not None and self._matrices.numbers(("plant", "D"), section.D).any():
            D = self._matrices.matrix(("plant", "D"), section.D, len(C), m, "one per output and per input")
        if section.y0 is not None:
            y0 = self._matrices.vector(("plant", "y0"), section.y0, len(C), "row of plant.C")
        return NamedOutputs(self._names("outputs", "y", len(C)), C, D, y0)

    def sensors(self, agents: dict[str, schema.AgentSection]) -> dict[str, NamedOutputs]:
        sensors = {name: self._sensor(("agents", name), agent) for name, agent in agents.items()}
        if self._section.C is None and self._section.y0 is not None:
            total = sum(len(sensor.names) for sensor in sensors.values())
            y0 = self._matrices.vector(
                ("plant", "y0"), self._section.y0, total, "reading, in the order of agents"
            )
            for sensor in sensors.values():
                sensor.y0[:] = y0[: len(sensor.y0)]
                y0 = y0[len(sensor.y0) :]
        return sensors

    def _sensor(self, key: Key, agent: schema.AgentSection) -> NamedOutputs:
        n = self.model.n
        m = self.model.m
        outputs = self._outputs
        if agent.C is not None:
            if agent.measures:
                raise self._document.refusal((*key, "C"), "an agent has either measures or C. Take one out.")
            C = self._matrices.matrix((*key, "C"), agent.C, None, n, self._per_state)
            return NamedOutputs(("",) * len(C), C, np.zeros((len(C), m)), np.zeros(len(C)))
        names = tuple(agent.measures or ())
        sensor = NamedOutputs(
            names, np.zeros((len(names), n)), np.zeros((len(names), m)), np.zeros(len(names))
        )
        for row, name in enumerate(names):
            if name not in self._states + outputs.names:
                hint = suggest(name, self._states + outputs.names)
                problem = f"'{name}' is neither a state nor an output. {hint}"
                raise self._document.refusal((*key, "measures"), problem)
            if name in self._states:
                sensor.C[row, self._states.index(name)] = 1.0
            if name in outputs.names:
                index = outputs.names.index(name)
                if name in self._states and (outputs.C[index] != sensor.C[row]).any():
                    raise self._document.refusal(
                        (*key, "measures"), f"'{name}' is a state and another output. Rename one."
                    )
                sensor.C[row] = outputs.C[index]
                sensor.D[row] = outputs.D[index]
                sensor.y0[row] = outputs.y0[index]
        return sensor
