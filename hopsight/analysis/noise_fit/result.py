"""What `fit` finds, and the scenario file with those values."""

from __future__ import annotations

import io
import json
import math
import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import Refused
from ...records.folder import at_home, replace_file
from ...records.layout import MATRICES
from ...scenario import Scenario
from ...scenario.saving import resolved
from ...scenario.sections.functions import kept_files
from ...util.arrays import Array

WITHIN = 1.5  # the factor to which the readings must pin a value down, for it to count as determined
_HEADER = "# Q and R are from `hopsight fit`."


class FittedValue(NamedTuple):
    """One entry of a diagonal. With 95% confidence the true value lies between `low` and `high`."""

    key: str  # plant.Q, or agents.NAME.R
    name: str  # of the state, of the column of G, or of the output
    before: float
    value: float
    low: float
    high: float

    @property
    def is_determined(self) -> bool:
        return self.value > 0 and self.high <= WITHIN * self.value

    @property
    def stays_zero(self) -> bool:
        return self.before == self.value == 0


class FittedParameter(NamedTuple):
    """One entry of plant.parameters."""

    name: str
    before: float
    value: float
    standard_error: float

    @property
    def is_determined(self) -> bool:
        return self.standard_error <= max(abs(self.value), abs(self.before))


class Innovations(NamedTuple):
    """The mean square of an output's normalised innovations in the central filter, which should be 1."""

    agent: str
    output: str
    readings: int
    before: float | None
    after: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The likeliest noise for a recording, as `hopsight.fit` returns it.

    Attributes
    ----------
    Q : ndarray, (w, w)
        As `plant.Q` takes it: the covariance of w, or its intensity if the plant is continuous.
    R : dict of ndarray, (outputs, outputs)
        For each agent that has a sensor.
    log_likelihood, log_likelihood_before : float
        Of all readings in one central filter, with these values and with the scenario's own.
    values : list of FittedValue
        Each entry of the diagonals, with `key`, `name`, `before`, `value`, and the 95% range `low` to `high`.
    innovations : list of Innovations
        For each output, the mean square of its normalised innovations `before` and `after`.
    steps : int
        How many steps were used.
    warnings : list of str
    parameters, standard_errors : dict
        For each entry of `plant.parameters` that was fitted.

    Examples
    --------
    >>> found = hopsight.fit(hopsight.simulate("line3"))
    >>> found.R["a1"].shape
    (1, 1)
    >>> better = hopsight.load("line3", found.overrides)
    """

    Q: Array
    R: dict[str, Array]
    log_likelihood: float
    log_likelihood_before: float
    values: list[FittedValue]
    innovations: list[Innovations]
    steps: int
    warnings: list[str]
    fitted_parameters: list[FittedParameter] = field(default_factory=list)
    _scenario: Scenario = field(kw_only=True)

    def __repr__(self) -> str:
        change = f"{self.log_likelihood_before:.6g} to {self.log_likelihood:.6g}"
        return (
            f"<Fit of {self._scenario.name}: log-likelihood {change}, {len(self.undetermined)} undetermined>"
        )

    @property
    def parameters(self) -> dict[str, float]:
        return {parameter.name: parameter.value for parameter in self.fitted_parameters}

    @property
    def standard_errors(self) -> dict[str, float]:
        return {parameter.name: parameter.standard_error for parameter in self.fitted_parameters}

    @property
    def undetermined(self) -> list[str]:
        """The values that the readings do not pin down to a factor of 1.5."""
        return [
            f"{value.key}[{value.name}]"
            for value in self.values
            if not (value.is_determined or value.stays_zero)
        ]

    @property
    def overrides(self) -> dict[str, Any]:
        """The fitted values by their keys, as `load` takes them."""
        noise = {"plant.Q": self.Q} | {f"agents.{name}.R": R for name, R in self.R.items()}
        return noise | {f"plant.parameters.{name}": value for name, value in self.parameters.items()}

    def as_dict(self) -> dict[str, Any]:
        """What `hopsight fit --json` prints."""
        agents: dict[str, Any] = {name: {"R": R.tolist(), "innovations": []} for name, R in self.R.items()}
        for entry in self.innovations:
            agents[entry.agent]["innovations"].append(_plain(entry._asdict(), without="agent"))
        return _plain(
            {
                "log_likelihood": self.log_likelihood,
                "log_likelihood_before": self.log_likelihood_before,
                "steps": self.steps,
                "Q": self.Q.tolist(),
                "agents": agents,
                "values": [_plain(value._asdict()) for value in self.values],
                "parameters": self.parameters,
                "standard_errors": _plain(self.standard_errors),
                "undetermined": self.undetermined,
                "warnings": self.warnings,
            }
        )

    def save(self, file: str | PathLike[str]) -> Path:
        """Writes the scenario with the fitted values. Large matrices go into a .npz file beside it."""
        path = writable(Path(file))
        beside = path.with_name(f"{path.stem}_{MATRICES}")
        fitted = {("plant", "Q"): self.Q} | {("agents", name, "R"): R for name, R in self.R.items()}
        matrices = self._scenario.matrices | {key: _briefest(matrix) for key, matrix in fitted.items()}
        matrices |= {
            ("plant", "parameters", name): np.array(value) for name, value in self.parameters.items()
        }
        references, code = kept_files(self._scenario.functions, f"{path.stem}_", only_live=True)
        text, arrays = resolved(self._scenario.file, matrices, references)
        for name in arrays:
            text = text.replace(f'"{MATRICES}:{name}"', _quoted(f"{beside.name}:{name}"))
        # Files in its own folder are named from there, so that the folder can be moved.
        folder = _quoted(f"{path.absolute().parent}/").removesuffix('"')
        text = re.sub(rf"\b(file|object|f|h): {re.escape(folder)}", r'\1: "./', text)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            for name, source in code.items():
                replace_file(path.with_name(name), source)
            if arrays:
                content = io.BytesIO()
                np.savez_compressed(content, allow_pickle=False, **arrays)
                replace_file(beside, content.getvalue())
            replace_file(path, f"{_HEADER}\n{text}".encode())
        except OSError as error:
            raise Refused(f"{path} cannot be written: {error.strerror}. Give another file.") from None
        return path


def writable(file: Path) -> Path:
    """Refuses a path that cannot take the fitted scenario. Only an earlier fit is overwritten."""
    path = at_home(file)
    try:
        if path.is_dir():
            raise Refused(f"{path} is a folder. Give a file, such as {path / 'fitted.yaml'}.")
        if path.exists() and not (path.is_file() and _is_replaceable(path)):
            raise Refused(f"{path} exists, and is not from an earlier fit. Give another file.")
    except OSError as error:
        raise Refused(f"{path} cannot be written: {error.strerror}. Give another file.") from None
    return path


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HEADER)) in (b"", _HEADER.encode())


def _briefest(covariance: Array) -> Array:
    """A number or a list, where a scenario takes that for the matrix."""
    diagonal = covariance.diagonal()
    if (covariance != np.diag(diagonal)).any():
        return covariance
    return diagonal.reshape(()) if len(diagonal) == 1 else diagonal


def _plain(entries: dict[str, Any], without: str = "") -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in entries.items()
        if key != without
    }
