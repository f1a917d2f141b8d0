"""The result of `check`."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from ..util.html_table import html_table


@dataclass(frozen=True)
class Check:
    """The promises of an observer's design, as `hopsight.check` returns them and `check --json` prints them.

    Every error is a mean squared error, E‖x − x̂‖², summed over the states. It holds in the steady state and
    with no faults. For a filter that is periodic, it is the mean over one period.

    Attributes
    ----------
    method : str
        The value of `observer.method`.
    central_mse : float
        The error of one Kalman filter that gets every reading at once.
    decay : float or None
        The factor by which the slowest part of the error shrinks in each step.
    agents : dict
        For each agent: `limit_mse`, the least error that the network allows it; `predicted_mse`, the error
        that this method will have; `sources`, the route from each other agent whose sensor it uses; and
        for a subspace method `hop_dimensions`.
    mu : float or None
        The coupling gain, for a method that has one.
    closed_loop : dict or None
        With feedback, whether the loop is `stable`, and its spectral `radius`.
    warnings : list of str
        What is doubtful in the scenario.
    estimate : str
        What the errors are of: `predicted` is x̂(k|k−1), and `filtered` is x̂(k|k).
    hops_per_step : int or str
        The links that a reading may cross in one step, or `all`.
    choices : list of dict or None
        The mean `limit_mse` for each `estimate` and `hops_per_step`, with the scenario's own first.
    linearised_at : list of float or None
        With a model that is not linear, the state near which alone these figures hold.
    linearised_along : str or None
        The track from there that they follow, where one linearisation says too little.
    verified : bool
        False along a track, and for a method with no error analysis, whose `predicted_mse` is None too.
    verified_by : str or None
        `simulation`, where the figures are not exact.
    recordings : list of dict or None
        How each recording was read.
    run_mse : float or None
        The agents' mean error over the second half of a simulated run that is too short to settle.
    resilience : dict or None
        What the network can survive: how many `liars` can always be told from the other sensors, the
        `unchecked` sensors, whose loss `blinds` whom, and the worst limit after the loss of a node or a link.

    Examples
    --------
    >>> verdict = hopsight.check("line3")
    >>> round(verdict.central_mse, 4)
    0.4124
    >>> round(verdict.agents["a2"]["limit_mse"], 4)
    0.4403
    >>> verdict.agents["a1"]["sources"]["a3"]
    {'hops': 2, 'via': 'a2'}
    """

    method: str
    central_mse: float
    decay: float | None
    agents: dict[str, dict[str, Any]]
    mu: float | None = None
    closed_loop: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    estimate: str = "predicted"
    hops_per_step: int | str = 1
    choices: list[dict[str, Any]] | None = None
    linearised_at: list[float] | None = None
    verified: bool = True
    verified_by: str | None = None
    recordings: list[dict[str, Any]] | None = None
    run_mse: float | None = None
    resilience: dict[str, Any] | None = None
    linearised_along: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """Its fields as plain values, less those that are None."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    def _repr_html_(self) -> str:
        rows = [
            [name, facts["predicted_mse"], facts["limit_mse"], len(facts["sources"])]
            for name, facts in self.agents.items()
        ]
        return html_table(
            ["agent", "error (mse)", "limit", "other sensors used"],
            rows,
            caption=f"{self.method}, with the {self.estimate} estimate",
            notes=[f"A central filter has an error of {self.central_mse:.4g}.", *self.warnings],
        )
