"""What the fast path needs of an observer: many settled steps in one call."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..util.arrays import Array


class BatchedSteps(NamedTuple):
    """The estimates of a batch of steps, with a row for each step from `first` on.

    The covariances are constant unless a gate fires. Only then do the last two fields hold rows.
    """

    predicted: Array  # row k is x̂(first + k | first + k − 1)
    filtered: Array | None  # row k is x̂(first + k | first + k), where options.filtered asks for it
    deviations: Array | None = None  # of each row of `predicted`, as in `Observer.deviations`
    filtered_std: Array | None = None  # of each row of `filtered`


class Batched(ABC):
    """An observer that can take steps in batches, with the same numbers as one by one."""

    @property
    @abstractmethod
    def can_repeat(self) -> bool:
        """Whether `repeat` can take over from `step`, as long as the same readings come at the same ages."""

    @abstractmethod
    def repeat(self, first: int, inputs: list[Array], arrivals: list[bytes], depth: int) -> BatchedSteps:
        """Takes steps from `first` on. Each has its input, and the data of its fresh readings, joined.

        `depth` is the greatest age at which a reading still counts.
        """
