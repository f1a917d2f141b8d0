"""The `plant` section, as a sampled model and its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import Suspicion
from ...maths.linalg import symmetric
from ...maths.sampling import hold, noise_covariance
from ...models.model import Model
from ...util.arrays import Array
from ...util.capacity import MAX_STATES
from ...util.number_text import counted
from .. import schema
from ..document import Key
from ..matrices import Matrices
from .function_plant import count_inputs, linearised_at
from .functions import FunctionReader
from .outputs import NamedOutputs, function_outputs, indices_of, names_of


class PlantReader:
    """Reads the `plant` section when it is made. `measured` has the inputs that each agent measures."""

    def __init__(
        self, file: schema.ScenarioFile, agents: Mapping[str, schema.AgentSection], matrices: Matrices
    ) -> None:
        self._file = file
        self._section = section = file.plant
        self._matrices = matrices
        self._document = document = matrices.document
        self.functions = FunctionReader(matrices)
        self.parameters = self.functions.parameters(("plant", "parameters"), section.parameters)
        self._require_one_form()
        if section.f is None:
            A = self._dynamics()
            n = len(A)
            self.per_state = f"plant.A has {counted(n, 'state')}"
            B = np.zeros((n, 0)) if section.B is None else self._matrix("B", section.B, n, None)
        else:
            n = len(section.states or ())
            self.per_state = f"plant.states has {counted(n, 'name')}"
            A = np.eye(n)
            B = np.zeros((n, count_inputs(matrices, section, agents)))
        m = B.shape[1]
        G = np.eye(n) if section.G is None else self._matrix("G", section.G, n, None)
        self._G = G
        self._noise_per = "state" if section.G is None else "column of plant.G"
        Q = matrices.covariance(("plant", "Q"), section.Q, G.shape[1], self._noise_per)
        self._u0 = self._operating_point(m)
        if section.time == "continuous" and section.period is None:
            raise document.refusal(
                ("plant", "period"), "a continuous plant needs it. Give the seconds per step."
            )
        self._period = section.period or 1.0
        self._states = self._names("states", "x", n)
        self.input_names = self._names("inputs", "input_", m)
        self._angles = indices_of(document, ("plant", "angles"), section.angles, self._states, "a state")
        self.measured = self._measured(agents)
        self.continuous_A = A if section.time == "continuous" and section.f is None else None
        self.model = self._sampled(A, B, Q, ("plant", "f"), section.f, self.parameters)
        self.actual = self.model if section.actual is None else self._actual(section.actual, A, B, Q)
        self.outputs = self._plant_outputs()

    @cached_property
    def x0(self) -> Array:
        """The first estimate, at which whatever is not linear is tried and linearised."""
        return self._matrices.vector(("observer", "x0"), self._file.observer.x0, len(self._states), "state")

    @cached_property
    def actual_parameters(self) -> dict[str, Any]:
        """Those in which the simulated plant differs from the model."""
        key = ("plant", "actual", "parameters")
        given = self._section.actual.parameters if self._section.actual else None
        indices_of(self._document, key, list(given or ()), list(self.parameters), "one of plant.parameters")
        return self.functions.parameters(key, given)

    def _require_one_form(self) -> None:
        section = self._section
        refusal = self._document.refusal
        if section.f is None and section.A is None:
            raise refusal(
                ("plant", "A"), "this key is required (The dynamics). Add it, or a function as plant.f."
            )
        if section.h is not None and (section.C is not None or section.D is not None):
            raise refusal(("plant", "h"), "it stands in place of C and D. Take those out.")
        for key, holder in ((("plant",), section), (("plant", "actual"), section.actual)):
            for name in ("f",) if section.f is None else ("A", "B"):
                if getattr(holder, name, None) is not None:
                    raise refusal((*key, name), "a plant has either f, or A and B. Keep to one form.")
        if section.f is not None and not 0 < len(section.states or ()) <= MAX_STATES:
            raise refusal(
                ("plant", "states"), f"plant.f needs the names of its states. Give 1 to {MAX_STATES:,}."
            )

    def _operating_point(self, m: int) -> Array:
        section = self._section
        remedy = "Give plant.B." if section.f is None else "Name the inputs in plant.inputs."
        for needs_input in ("D", "u0", "input"):
            if not m and getattr(section, needs_input) is not None:
                raise self._document.refusal(("plant", needs_input), f"the plant has no input. {remedy}")
        if not m and section.inputs:
            raise self._document.refusal(("plant", "inputs"), f"the plant has no input. {remedy}")
        if section.u0 is None:
            return np.zeros(m)
        u0 = np.zeros(m) + self._matrices.vector(("plant", "u0"), section.u0, m, "input")
        if section.f is not None and u0.any():
            problem = "f is given u − u0, as B would be. If it takes the real input, take this key out."
            self._document.warn(("plant", "u0"), problem)
        return u0

    def _measured(self, agents: Mapping[str, schema.AgentSection]) -> dict[str, tuple[int, ...]]:
        measured = {}
        owners: dict[int, str] = {}
        for name, agent in agents.items():
            key = ("agents", name, "inputs")
            measured[name] = indices_of(
                self._document, key, agent.inputs, self.input_names, "one of plant.inputs"
            )
            for index in measured[name]:
                if owners.setdefault(index, name) != name:
                    problem = (
                        f"{owners[index]} measures '{self.input_names[index]}' too. Give it to one agent."
                    )
                    raise self._document.refusal(key, problem)
        return measured

    def _matrix(self, name: str, value: Any, rows: int | None, columns: int | None) -> Array:
        return self._matrices.matrix(("plant", *name.split(".")), value, rows, columns, self.per_state)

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

    def _sampled(self, A: Array, B: Array, Q: Array, key: Key, f: Any, parameters: dict[str, Any]) -> Model:
        """With the function `f` of this key, A and B give only the sizes."""
        Q = symmetric(self._G @ Q @ self._G.T)
        is_continuous = self._section.time == "continuous"
        if is_continuous and f is None:
            with np.errstate(all="ignore"):
                Q = noise_covariance(A, Q, self._period)
                A, B = hold(A, B, self._period)
            if not (np.isfinite(A).all() and np.isfinite(Q).all()):
                raise self._document.refusal(
                    ("plant", "period"), "the plant overflows within one period. Shorten it."
                )
        measured = tuple(sorted(index for indices in self.measured.values() for index in indices))
        model = Model(A, B, Q, self._u0, self._period, self._states, angles=self._angles, measured=measured)
        if f is None:
            return model
        code = self.functions.code(key, f, parameters)
        model = replace(model, f=code.identity, intensity=Q if is_continuous else None, functions=(code,))
        with self.functions.rehearsing(key, model.m):
            return linearised_at(model, self.x0)

    def _actual(self, actual: schema.ActualSection, A: Array, B: Array, Q: Array) -> Model:
        if actual.A is not None:
            A = self._matrix("actual.A", actual.A, *A.shape)
        if actual.B is not None:
            B = self._matrices.matrix(
                ("plant", "actual", "B"), actual.B, len(A), B.shape[1], "that is the size of plant.B"
            )
        if actual.Q is not None:
            Q = self._matrices.covariance(("plant", "actual", "Q"), actual.Q, len(Q), self._noise_per)
        f = self._section.f if actual.f is None else actual.f
        return self._sampled(A, B, Q, ("plant", "actual", "f"), f, self.parameters | self.actual_parameters)

    def _names(self, what: str, start: str, count: int) -> tuple[str, ...]:
        default = [f"{start}{index + 1}" for index in range(count)]
        return names_of(self._document, ("plant", what), getattr(self._section, what), default)

    def _plant_outputs(self) -> NamedOutputs:
        section = self._section
        n = self.model.n
        m = self.model.m
        if section.h is not None:
            code = self.functions.code(("plant", "h"), section.h, self.parameters)
            with self.functions.rehearsing(("plant", "h"), m):
                given = function_outputs(
                    self._document, ("plant",), code, {}, section.outputs, self.model, self.x0
                )
            count = len(given.names)
            return replace(given, names=self._names("outputs", "y", count), y0=self._offsets(count))
        if section.C is None:
            for needs_outputs in ("D", "outputs"):
                if getattr(section, needs_outputs) is not None:
                    raise self._document.refusal(
                        ("plant", needs_outputs), "the plant has no outputs. Give plant.C."
                    )
            return NamedOutputs((), np.zeros((0, n)), np.zeros((0, m)), np.zeros(0))
        C = self._matrix("C", section.C, None, n)
        D = np.zeros((len(C), m))
        if section.D is not None and self._matrices.numbers(("plant", "D"), section.D).any():
            D = self._matrices.matrix(("plant", "D"), section.D, len(C), m, "one per output and per input")
        return NamedOutputs(self._names("outputs", "y", len(C)), C, D, self._offsets(len(C)))

    def _offsets(self, outputs: int) -> Array:
        if self._section.y0 is None:
            return np.zeros(outputs)
        return self._matrices.vector(("plant", "y0"), self._section.y0, outputs, "row of plant.C")
