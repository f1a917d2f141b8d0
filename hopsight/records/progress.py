"""How a run tells whoever is watching it."""

from __future__ import annotations

import logging
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .recorder import Recorder


class Watcher:
    """As it stands, it suits a script or a notebook. The command line has one that draws."""

    def tell(self, text: str) -> None:
        logging.getLogger("hopsight").info(text)

    def instruct(self, text: str) -> None:
        """Something that the user has to do before the run can go on."""
        print(text, flush=True)

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def show(self, recorder: Recorder) -> None:
        """Called often while the run goes on, so it must be cheap."""
