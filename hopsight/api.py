"""The functions of the public API. This is the one place where the library reaches for the programs."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .agent.runner import Estimate
    from .analysis.verification import Check
    from .records.reader import Run
    from .scenario import Scenario

Location = str | PathLike[str]


def check(scenario: Scenario | Location) -> Check:
    """Designs and verifies the observer, and says how well it will do. Raises `Refused` if it cannot work."""
    from .analysis.verification import verify

    verdict = verify(_loaded(scenario)).check
    for text in verdict.warnings:
        warnings.warn(text, stacklevel=2)
    return verdict


def simulate(scenario: Scenario | Location, out: Location | None = None) -> Run:
    """Runs the scenario in this process, into `out` or a new folder under runs/.

    Raises `Refused` before the start, and `RunFailed` after it. Ctrl-C returns what was collected.
    """
    from .records.progress import ProgressListener
    from .simulation.recording import record_simulation

    return record_simulation(_loaded(scenario), _out(out), ProgressListener())


def run(scenario: Scenario | Location, out: Location | None = None) -> Run:
    """As `simulate`, and with the same numbers, but with a plant server and one process per agent."""
    from .records.progress import ProgressListener

    result: Run = program("launcher", "launch").launch(_loaded(scenario), _out(out), ProgressListener())
    return result


def compare(scenario: Scenario | Location, runs: int = 1) -> dict[str, dict[str, Any]]:
    """Every method on the same noise, as under `methods` in `hopsight compare --json`."""
    from .simulation.monte_carlo import compare_methods

    return dict(compare_methods(_loaded(scenario), runs))


def run_node(
    config: Location,
    read: Callable[[int], ArrayLike | None] | None = None,
    on_estimate: Callable[[Estimate], object] | None = None,
) -> None:
    """Runs one agent inside this program until the run ends, from its file that `run` or `deploy` wrote.

    `read(k)` gives the agent's reading of step k, or None for a gap. Without it, readings come as
    the scenario says. `on_estimate` gets each estimate as it is made.
    """
    program("node", "embedded").run_embedded(_path(config), read, on_estimate)


def report(run: Run | Location) -> Path:
    """Writes report.html into the run's folder, and returns its path."""
    from .reporting.output import write_report

    return write_report(_opened(run))


def plot(run: Run | Location, kind: str, **choices: Any) -> Any:
    """One of the report's plots, as a matplotlib Figure.

    `kind` is network, estimates, errors, history, innovations or traffic. Where they apply, the
    `choices` are `agent`, `states` and `steps`.
    """
    from .reporting import output

    return output.plot(_opened(run), kind, **choices)


def program(package: str, module: str) -> ModuleType:
    """Imports from one of our programs, even if the user has a node.py or a launcher.py of their own."""
    start = Path(__file__).parent.parent / package / "__init__.py"
    loaded = sys.modules.get(package)
    found = loaded.__spec__ if loaded else importlib.util.find_spec(package)
    if found is None or found.origin != str(start):
        package = f"_hopsight_{package}"
        if package not in sys.modules:
            spec = importlib.util.spec_from_file_location(package, start)
            assert spec and spec.loader
            sys.modules[package] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[package])
    return importlib.import_module(f"{package}.{module}")


def _path(location: Location) -> Path:
    return Path(os.path.expanduser(location))


def _out(out: Location | None) -> Path | None:
    return None if out is None else _path(out)


def _loaded(scenario: Scenario | Location) -> Scenario:
    from .scenario import Scenario, load

    return scenario if isinstance(scenario, Scenario) else load(scenario)


def _opened(run: Run | Location) -> Run:
    from .records.reader import Run, open_run

    return run if isinstance(run, Run) else open_run(_path(run))
