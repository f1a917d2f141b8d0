"""`check --gains`: each agent's steady gains in a file. docs/methods.md says what the names mean."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..errors import Refused
from ..records.export import replacing
from .verification import Verified


def require_gains_file(file: Path) -> None:
    if file.suffix.lower() not in (".npz", ".mat"):
        raise Refused(f"{file}: the ending says in which format to write the gains. Give .npz or .mat.")


def write_gains(verified: Verified, file: Path) -> None:
    if verified.check.linearised_along:
        raise Refused("This model has no steady gains, as they change along its track. Leave --gains out.")
    if verified.analysis is None:
        raise Refused(f"{verified.check.method} has no error analysis, so hopsight knows no gains of it.")
    by_agent = verified.analysis.facts["gains"]()
    arrays = {f"{name}_{agent}": gain for agent, gains in by_agent.items() for name, gain in gains.items()}
    is_mat = file.suffix.lower() == ".mat"
    if is_mat:
        arrays = {re.sub(r"\W", "_", name, flags=re.ASCII): gain for name, gain in arrays.items()}
    if len(arrays) < sum(map(len, by_agent.values())):
        raise Refused(
            f"In {file}, the gains of two agents would get the same name. Rename one of the agents."
        )
    with replacing(file) as draft, draft.open("wb") as binary:
        if is_mat:
            from scipy.io import savemat

            savemat(binary, arrays)
        else:
            np.savez(binary, **arrays)
