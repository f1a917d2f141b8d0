"""What every method provides: a design, a step, and an analysis of its own error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..errors import Refused
from ..filters.error_bounds import SteadyFilter, limits_of
from ..filters.first_root import root_with_no_steady_filter, sees_all
from ..filters.square_root import compress
from ..health.kinds.network import no_guarantee
from ..health.notice import Notice
from ..maths.linalg import root as covariance_root
from ..maths.linalg import spectral_radius
from ..maths.subspaces import observable
from ..maths.units import balanced
from ..models.model import Model
from ..models.readings import Readings
from ..models.sensor import Sensor
from ..network.graph import Link, Phase, Route
from ..network.messages import Rounds, hold_rounds
from ..network.view import AgentSpec, Options, View
from ..util.arrays import Array

Warn = Callable[[int, Notice], None]

_BOUNDED = 0.9999  # a spectral radius


class Problem(Protocol):
    """What a method may read of the whole scenario, before anything starts."""

    model: Model
    continuous_A: Array | None
    options: Options
    agents: dict[str, AgentSpec]
    links: list[Link]
    schedule: tuple[Phase, ...]
    graph: dict[str, tuple[str, ...]]  # every link that is ever up
    graphs: list[dict[str, tuple[str, ...]]]  # one for each phase of the schedule


@dataclass(frozen=True, eq=False)
class Analysis:
    """The error dynamics of a whole network with no faults."""

    decay: float
    covariance: dict[str, Array]  # of the error of each agent's prediction, in the steady state
    # From E[e(0) e(0)'] and a number of steps, the mean squared error of each agent's estimate over the
    # second half. That estimate is x̂(k|k) if options.filtered.
    over_run: Callable[[Array, int], dict[str, float]]
    run_seconds: Callable[[int], float]  # roughly what `over_run` takes for so many steps
    # An agent's (F, E, H) in z⁺ = F z + E w, error = H z. None where the dynamics are periodic.
    response: Callable[[str], tuple[Array, Array, Array]] | None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    filtered_covariance: dict[str, Array] | None = None  # of x̂(k|k), where options.filtered asks for it

    @property
    def reported(self) -> dict[str, Array]:
        """The steady covariance of the estimate that each agent gives out."""
        return self.filtered_covariance or self.covariance


class Observer(ABC):
    """One agent's estimator. Its arrays have one column per run, and are replaced, never changed in place.

    A method states its abilities in the class attributes below, and its options as `Option` attributes.
    """

    relays: ClassVar[bool] = False  # uses other agents' readings, and not their estimates
    optimal: ClassVar[bool] = False  # is the conditional mean of the readings, whenever each of them arrives
    on_schedule: ClassVar[bool] = False
    uses_prior: ClassVar[bool] = False  # starts from observer.P0
    tracks_covariance: ClassVar[bool] = False  # keeps `root` and the deviations
    bounds_hops: ClassVar[bool] = False  # obeys observer.max_hops
    nonlinear: ClassVar[bool] = False  # takes a model that is not linear, and inputs that agents measure
    # Why the method has no x̂(k|k), or None if it sets `filtered`.
    no_filtered_form: ClassVar[str | None] = "it corrects and predicts in one step, and forms no x̂(k|k)"
    imports: ClassVar[tuple[str, ...]] = ()  # slow ones in its design, which a host loads once for all nodes

    estimate: Array  # after step k, the prediction x̂(k+1|k)
    root: Array | None = None  # its error covariance is root' root
    deviations: Array | None = None  # of its error in each state, and then in each own output
    filtered: Array  # after step k, x̂(k|k). It is set only where options.filtered asks for it
    filtered_root: Array | None = None

    def __init__(self, view: View) -> None:
        self.view = view
        self.name = view.name
        self.model = view.spec.model
        self.options = view.spec.options
        self.sensor = view.spec.info.sensor
        self.sources: dict[str, Route] = view.sources
        self.notices: list[Notice] = []  # for the user; the agent empties it
        self.left_out: Mapping[str, int] = {}  # the sensors that it has named as liars, each since a step
        self._usual: Observer = self  # the design for the network with no faults

    @classmethod
    def require_abilities(cls, problem: Problem) -> None:
        """Refuses a scenario that asks for more than the method's abilities."""
        if problem.schedule and not cls.on_schedule:
            raise Refused("it is designed for a fixed network, and this one follows a schedule")
        kinds = {output.kind for agent in problem.agents.values() for output in agent.info.nonlinear}
        if kinds and not cls.nonlinear:
            raise Refused(
                f"it is for linear sensors, and this scenario has a {' and a '.join(sorted(kinds))}"
            )
        if problem.model.functions and not cls.nonlinear:
            raise Refused("it is for linear models, and this scenario has a function f or h")
        if problem.model.measured and not cls.nonlinear:
            raise Refused(
                "it needs every input at every agent in time, and this scenario has measured inputs"
            )
        if any(agent.info.form for agent in problem.agents.values()) and not cls.nonlinear:
            raise Refused("it is for linear sensors, and this scenario has readings that are angles")
        if problem.options.filtered and cls.no_filtered_form:
            raise Refused(f"observer.estimate is filtered, but {cls.no_filtered_form}")

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        """Before anything starts: refuses what the method cannot do, and gives out a central design."""
        return {}

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        """Another central design to try if the first is refused, or nothing."""
        return {}

    def design(self) -> Rounds:
        """The rounds in which neighbours design their gains together. All must hold equally many."""
        yield from ()

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        """Begins, or begins again, at `step`. With no `root`, the method chooses the covariance."""
        self.estimate = estimate

    @abstractmethod
    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        """Takes `estimate` from x̂(step) to x̂(step + 1). `shared` is what neighbours' `share` gave."""

    @property
    def fills_plane(self) -> bool:
        """Whether `advance` also puts the covariance of the map's two states last in each row."""
        return False

    def advance(self, steps: range, readings: Readings, shared: dict[str, bytes], rows: Array | None) -> None:
        """Takes the next steps, of which there are at most `steps_at_once`, and fills in a row for each.

        The row of step k has x̂(k|k−1) and its `deviations`, and then, if it is asked for, x̂(k|k) and the
        standard deviation of each of its states. What is unknown is left as it is.
        """
        n = self.model.n
        middle = 2 * n + self.sensor.p
        for index, step in enumerate(steps):
            if rows is not None:
                rows[index, :n] = self.estimate[:, 0]
                if self.deviations is not None:
                    rows[index, n:middle] = self.deviations
            self.step(step, readings.input(step), readings, shared)
            if rows is not None and self.options.filtered:
                rows[index, middle : middle + n] = self.filtered[:, 0]
                if (std := self.filtered_std) is not None:
                    rows[index, middle + n : middle + 2 * n] = std

    def skip(self, steps: range, readings: Readings) -> None:
        """Takes steps whose estimates nobody will see. Only an `optimal` method is asked to."""
        self.advance(steps, readings, {}, None)

    @property
    def filtered_std(self) -> Array | None:
        return None if self.filtered_root is None else np.linalg.norm(self.filtered_root, axis=0)

    @property
    def steps_at_once(self) -> int:
        """How many steps it is worth saving up for one `advance`. Only an `optimal` method has several."""
        return 1

    def share(self) -> bytes:
        """The float64 values to send to every agent that hears this one."""
        return b""

    def facts(self) -> dict[str, Any]:
        """What `check` shows of this agent's design."""
        return {}

    @classmethod
    @abstractmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis | None:
        """Raises Refused if the error does not die out, or cannot be trusted to. None is no verdict."""

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        """The observer to go on with, now that links have failed or come back."""
        successor = self._usual
        if view.delays:
            try:
                successor = self._redesigned(view)
            except (Refused, np.linalg.LinAlgError) as reason:
                warn(step, no_guarantee(f"no new design for the network that is left, as {reason}"))
        if successor is not self:
            successor._usual = self._usual
            successor.start(step, self.estimate, self.root)
        return successor

    @classmethod
    def rebuilt(cls, view: View, step: int, warn: Warn) -> Observer:
        """The design for a restarted agent, whose neighbours are past their rounds."""
        try:
            return cls._rehearse(view)[view.name]
        except (Refused, np.linalg.LinAlgError) as reason:
            warn(step, no_guarantee(f"only predicting, as {reason}"))
            return OpenLoop(view)

    def _redesigned(self, view: View) -> Self:
        observers = self._rehearse(view)
        self.analyse(observers, ())
        return observers[self.name]

    @classmethod
    def _rehearse(cls, view: View) -> dict[str, Self]:
        """Designs alone. Where a design takes rounds, this agent plays every part, from the agent infos."""
        if cls.design is Observer.design:
            return {view.name: cls(view)}
        view = view.without_faulty_links()
        observers = {name: cls(view.seen_by(name)) for name in view.infos}
        hold_rounds({name: observer.design() for name, observer in observers.items()}, view.infos)
        return observers

    def ages(self) -> dict[Sensor, int]:
        """How old each sensor's readings are on arrival. The order is the same in every process."""
        return {self.view.infos[name].sensor: self.sources[name].age for name in sorted(self.sources)}

    def prior_root(self, step: int) -> Array:
        """The root of observer.P0 or its default; later in a run, of a prior that says next to nothing."""
        P0 = self.options.P0
        if step:
            return self._restart_root()
        if P0 is not None:
            return covariance_root(P0)
        limits = limits_of(self.model)
        sensors = list(self.ages())
        if self.model.functions and not sees_all(self.model, sensors):
            return root_with_no_steady_filter(self.model, self.options.diffuse)
        with self._enough_hops():
            if self.options.diffuse:
                return limits.diffuse_root(sensors)
            # An optimal method's own analysis verifies this very filter, so its nodes need not.
            return limits.steady_root(sensors) if self.optimal else limits.steady(sensors).root

    def _restart_root(self) -> Array:
        """observer.x0 and P0 describe step 0, so a later start is diffuse."""
        model = self.model
        known = 1.0 if self.options.P0 is None else np.abs(self.options.P0).max()
        wide: Array = np.sqrt(max(1e6 * np.abs(model.Q).max(), known)) * np.eye(model.n)
        if model.functions and not self.options.diffuse:
            return wide  # a user's function need not be defined as far out as a diffuse prior reaches
        sensors = list(self.ages())
        try:
            diffuse = limits_of(model).diffuse_root(sensors)
        except Refused:
            return wide
        if self.options.diffuse or spectral_radius(model.A) >= _BOUNDED:
            return diffuse
        # A stable plant stays within bounds, and no reading would ever narrow what the sensors do not see.
        outputs = np.vstack([np.zeros((0, model.n)), *(sensor.C for sensor in sensors)])
        seen = observable(balanced(model.A, diffuse.diagonal()), outputs @ diffuse)
        return diffuse if seen.shape[1] == model.n else compress(np.vstack([seen.T @ diffuse, wide]))

    def steady_filter(self) -> SteadyFilter:
        """The settled Kalman filter on the sensors that this agent uses, as if they had no delay."""
        with self._enough_hops():
            return limits_of(self.model).steady(list(self.ages()))

    @contextmanager
    def _enough_hops(self) -> Iterator[None]:
        """All usable sensors are known to see the plant, so a refusal is down to the bound on hops."""
        try:
            yield
        except Refused as reason:
            raise Refused(f"agent {self.name} needs more than observer.max_hops allows: {reason}") from None


class OpenLoop(Observer):
    """The last resort of a restarted agent whose method has no design for what it can reach."""

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        self.filtered = self.estimate
        self.estimate = self.model.predict(self.estimate, u)

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        raise Refused("an agent that only predicts has no guarantee")
