"""The public `Method`: what a user subclasses to bring an estimator of their own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ...util.arrays import Array


class Method:
    """One agent's part of an estimator of your own, with plain NumPy arrays in and out.

    The model has n states and m inputs, and the agent's own sensor has p outputs::

        x(k+1) = A x(k) + B u(k) + w(k)        cov w = Q
        y(k)   = C x(k) + v(k)                 cov v = R

    Write `step`, and usually `start`. Each agent gets an instance of its own, with the attributes below.
    Give the class as `observer.method`, or name it in a scenario file as ``mine.py:Mine``.

    Attributes
    ----------
    name : str
        The agent's name.
    neighbours : list of str
        The agents that it hears.
    agents : list of str
        All agents that are joined to it by links, itself among them.
    parameters : dict
        The scenario's `observer.parameters`.
    A, B, Q : ndarray of shapes (n, n), (n, m) and (n, n)
        The model, in discrete time.
    C, R : ndarray of shapes (p, n) and (p, p)
        Its own sensor. p is 0 for an agent that has none.
    x0, P0 : ndarray of shapes (n,) and (n, n)
        The first estimate and its covariance. After a restart they come from a neighbour, if one is heard.
    period : float
        The seconds per step.
    step_number : int
        The number k of the step that is being taken.
    covariance : ndarray of shape (n, n), optional
        Set it to the error covariance of the estimate that you return, to get `std` and NEES.
    filtered, filtered_covariance : ndarray of shapes (n,) and (n, n), optional
        Set them in `step` to x̂(k|k) and its covariance, to allow ``observer.estimate: filtered``.

    Examples
    --------
    >>> class Averaging(hopsight.Method):
    ...     def start(self):
    ...         self.x = self.x0
    ...
    ...     def step(self, y, u, inbox):
    ...         x = np.mean([self.x, *(message["x"] for message in inbox.values())], axis=0)
    ...         x += 0.5 * self.C.T @ np.nan_to_num(y - self.C @ x)
    ...         self.x = self.A @ x + self.B @ u
    ...         return self.x, {"x": self.x}
    >>> scenario = hopsight.load("line3", {"observer.method": Averaging, "run.steps": 50})
    >>> hopsight.simulate(scenario).estimates.shape
    (3, 50, 4)
    """

    name: str
    neighbours: list[str]
    agents: list[str]
    parameters: dict[str, Any]
    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array
    x0: Array
    P0: Array
    period: float
    step_number: int
    covariance: ArrayLike | None = None
    filtered: ArrayLike | None = None
    filtered_covariance: ArrayLike | None = None

    def start(self) -> None:
        """Called before the first step, and on a new instance when the agent starts again after a crash."""

    def step(
        self, y: Array, u: Array, inbox: dict[str, dict[str, Array]]
    ) -> tuple[ArrayLike, Mapping[str, ArrayLike] | None]:
        """Takes step k.

        Parameters
        ----------
        y : ndarray of shape (p,)
            The agent's reading y(k), less its offsets, with NaN for a gap.
        u : ndarray of shape (m,)
            The input u(k), less its operating point.
        inbox : dict
            For each neighbour that was heard, the dict that it returned in step k − 1.

        Returns
        -------
        estimate : ndarray of shape (n,)
            The prediction x̂(k+1).
        message : dict of arrays
            What to send to every agent that hears this one. The keys are text.
        """
        raise NotImplementedError
