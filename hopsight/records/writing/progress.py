"""How a run tells whoever is watching it."""

from __future__ import annotations

import logging
import warnings
from typing import Protocol

from ..layout import Description
from ..process_statistics import ProcessStatistics
from .recent import RecentRows


class RunInProgress(Protocol):
    """What a listener may read of a run that is being recorded."""

    description: Description
    processes: dict[str, ProcessStatistics]
    progress: dict[str, int]  # each process's next step
    began: float | None

    @property
    def step(self) -> int: ...

    @property
    def steps_per_second(self) -> float | None: ...

    @property
    def recent(self) -> RecentRows: ...


class ProgressListener:
    """Is told how a run goes. As it stands, it suits a script or a notebook. The command line's draws."""

    def tell(self, text: str) -> None:
        logging.getLogger("hopsight").info(text)

    def instruct(self, text: str) -> None:
        """Something that the user has to do before the run can go on."""
        print(text, flush=True)

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def show(self, run: RunInProgress) -> None:
        """Called often while the run goes on, so it must be cheap."""
