"""The `requirements` section."""

from __future__ import annotations

from collections.abc import Sequence

from ...errors import suggest
from ...plant.control import InputSpec
from .. import schema
from ..document import Document


def check_requirements(
    document: Document, section: schema.RequirementsSection, states: Sequence[str], inputs: InputSpec
) -> None:
    if section.max_safe_share is not None and inputs.feedback is None:
        problem = "only a loop has a safe input to count. Give plant.input.feedback, or take this key out."
        raise document.refusal(("requirements", "max_safe_share"), problem)
    for state in section.max_rmse if isinstance(section.max_rmse, dict) else ():
        if state not in states:
            problem = f"there is no state '{state}'. {suggest(state, states)}"
            raise document.refusal(("requirements", "max_rmse", state), problem)
