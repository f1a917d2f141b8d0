"""The functions of the public API. This is the one place where the library reaches for the programs."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from .agent.runner import Estimate
    from .analysis.central.smoothing import Smoothed
    from .analysis.check import Check
    from .analysis.noise_fit.result import Fit
    from .observers.user.method import Method
    from .records.reader import Run
    from .scenario import Scenario

Location = str | PathLike[str]


def check(scenario: Scenario | Location) -> Check:
    """Designs and verifies the observer, and says how well it will do. Nothing is run.

    Parameters
    ----------
    scenario : Scenario, path or name of an example

    Returns
    -------
    Check
        The steady errors with no faults. Its warnings are also given through the `warnings` module.

    Raises
    ------
    Refused
        If the scenario cannot work, with the cause and the remedy.

    Examples
    --------
    >>> verdict = hopsight.check("line3")
    >>> round(verdict.agents["a1"]["limit_mse"], 4)
    0.5872
    """
    from .analysis.verification import verify

    verdict = verify(_loaded(scenario), in_full=True).check
    for text in verdict.warnings:
        warnings.warn(text, stacklevel=2)
    return verdict


def simulate(scenario: Scenario | Location, out: Location | None = None) -> Run:
    """Runs the scenario in this process, as fast as it can. Ctrl-C returns what was collected.

    Parameters
    ----------
    scenario : Scenario, path or name of an example
    out : path, optional
        A new or empty folder for the run. By default it gets a new one under runs/.

    Returns
    -------
    Run
        Its `estimates` have the shape (agents, steps, states).

    Raises
    ------
    Refused
        Before the start.
    RunFailed
        After the start.

    Examples
    --------
    >>> hopsight.simulate("line3").estimates.shape
    (3, 500, 4)
    """
    from .records.writing.progress import ProgressListener
    from .simulation.simulate import record_simulation

    return record_simulation(_loaded(scenario), _out(out), ProgressListener())


def run(scenario: Scenario | Location, out: Location | None = None) -> Run:
    """Runs the scenario with a plant server and one process per agent. Ctrl-C returns what was collected.

    In lockstep it gives the numbers that `simulate` gives.

    Parameters
    ----------
    scenario : Scenario, path or name of an example
    out : path, optional
        A new or empty folder for the run. By default it gets a new one under runs/.

    Returns
    -------
    Run
        Its `estimates` have the shape (agents, steps, states).

    Raises
    ------
    Refused
        Before the start.
    RunFailed
        After the start.

    Examples
    --------
    >>> hopsight.run(hopsight.load("line3", {"run.steps": 20})).status
    'completed'
    """
    from .records.writing.progress import ProgressListener

    sendable = _loaded(scenario).for_other_processes()
    result: Run = program("launcher", "launch").launch(sendable, _out(out), ProgressListener())
    return result


def compare(
    scenario: Scenario | Location,
    runs: int = 1,
    *,
    methods: Iterable[str | type[Method]] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Simulates several methods on the same noise and the same losses, on all cores.

    Parameters
    ----------
    scenario : Scenario, path or name of an example
    runs : int
        The number of Monte Carlo runs. Each has its own noise and its own losses.
    methods : list, optional
        Names, subclasses of `Method`, or "FILE.py:CLASS". By default all that hopsight has, and the
        scenario's own.
    sweep : dict, optional
        One dotted key with the values to compare at, such as `{"faults[0].loss": [0, 0.3, 0.7]}`.
    progress : bool
        Whether a long comparison shows a bar in a terminal or a notebook.

    Returns
    -------
    dict
        For each method's name, either `refused` with the reason, or its figures. Among them are `mse`,
        `mse_interval` (2,), `nees` and `curve` (steps,). With `sweep`, the key "sweep" holds a list with
        a `value` and its `methods` for each value. A notebook shows either as a table, and `plot` draws it.

    Examples
    --------
    >>> result = hopsight.compare("line3", runs=20, methods=["relay-kalman", "subspace-lq"])
    >>> round(result["subspace-lq"]["over_limit"], 2)
    4.83
    >>> len(result["relay-kalman"]["curve"])
    500
    """
    from .progress.bar import ProgressBar
    from .simulation.monte_carlo import compare_methods

    notes: list[str] = []
    bar = ProgressBar("Comparing", hidden=not progress)
    try:
        return compare_methods(_loaded(scenario), runs, methods, sweep, notes.append, bar)
    finally:
        for text in notes:
            warnings.warn(text, stacklevel=2)


def fit(
    scenario: Scenario | Run | Location, *, parameters: Iterable[str] = (), keep_noise: bool = False
) -> Fit:
    """Finds the Q, the R and the parameters under which a recording or a stored run is likeliest.

    Parameters
    ----------
    scenario : Scenario, Run, or the path of either
        A scenario that replays a recording, or a run whose stored readings are used.
    parameters : list of str, optional
        The entries of `plant.parameters` to fit too.
    keep_noise : bool
        Whether Q and R stay as they are.

    Returns
    -------
    Fit
        It has `Q` as `plant.Q` takes it, and for each agent's name its `R` of shape (outputs, outputs).

    Examples
    --------
    >>> recorded = hopsight.Scenario({"A": 0.9, "Q": 1}, {"a": {"C": 1, "R": 4}}, run={"steps": 300})
    >>> fitted = hopsight.fit(hopsight.simulate(recorded))
    >>> bool(3 < fitted.R["a"][0, 0] < 5)
    True
    """
    from .analysis.noise_fit.fitting import fit_noise

    given = _path(scenario) if isinstance(scenario, str | PathLike) else scenario
    names = parameters.split(",") if isinstance(parameters, str) else list(parameters)
    result = fit_noise(given, parameters=names, keep_noise=keep_noise)
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def smooth(run: Run | Location) -> Smoothed:
    """Estimates each step of a stored run from all its readings, the later ones too.

    It runs the functions f and h that the folder keeps. The run's report then shows the result.

    Parameters
    ----------
    run : Run or its folder

    Returns
    -------
    Smoothed
        Its `smoothed` and `std` have the shape (steps, states).

    Examples
    --------
    >>> hopsight.smooth(hopsight.simulate("line3")).smoothed.shape
    (500, 4)
    """
    from .analysis.central.smoothing import smooth_run

    result = smooth_run(_opened(run))
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def run_node(
    config: Location,
    read: Callable[[int], ArrayLike | None] | None = None,
    on_estimate: Callable[[Estimate], object] | None = None,
) -> None:
    """Runs one agent inside this program until the run ends.

    Parameters
    ----------
    config : path
        The agent's file, which `deploy` wrote, or `run` for an agent that is `external`.
    read : function, optional
        `read(k)` gives the agent's reading of step k, of shape (outputs,), or None for a gap. Without it,
        readings come as the scenario says.
    on_estimate : function, optional
        It gets each `Estimate` as it is made.

    Examples
    --------
    After `hopsight deploy line3 --out site`, and with the other processes started:

    >>> estimates = []
    >>> hopsight.run_node("site/local/a1.yaml", on_estimate=estimates.append)  # doctest: +SKIP
    """
    program("node", "embedded").run_embedded(_path(config), read, on_estimate)


def report(run: Run | Location) -> Path:
    """Writes a page with a run's tables and plots. It needs the `plot` extra.

    Parameters
    ----------
    run : Run or its folder

    Returns
    -------
    Path
        That of report.html, in the run's folder.

    Examples
    --------
    >>> hopsight.report(hopsight.simulate("two_agents")).name
    'report.html'
    """
    from .reporting.output import write_report

    return write_report(_opened(run))


def plot(run: Run | Location | dict[str, Any], kind: str | None = None, **choices: Any) -> Figure:
    """Draws a run or a comparison. It needs the `plot` extra.

    Parameters
    ----------
    run : Run, its folder, what `compare` returned, or the dict that `compare --json` printed
    kind : str, optional
        For a run: estimates (the default), network, errors, history, innovations, traffic, inputs, health or
        map. For a comparison: history (error against time, the default), errors or bytes. For a sweep: sweep.
    **choices
        For a run, where they apply: `agent`, `states` and `steps`. For a comparison: `methods`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> result = hopsight.compare("two_agents", methods=["relay-kalman", "subspace-poles"])
    >>> hopsight.plot(result, "history").savefig("error.pdf")
    """
    from .reporting import output
    from .reporting.comparison import Comparison, Sweep, from_json

    if isinstance(run, dict):
        result = run if isinstance(run, Comparison | Sweep) else from_json(run)
        return output.plot_comparison(result, kind, **choices)
    return output.plot(_opened(run), kind or "estimates", **choices)


def program(package: str, module: str) -> ModuleType:
    """Imports from one of our programs under a private name, since users have a node.py of their own."""
    start = Path(__file__).parent.parent / package / "__init__.py"
    loaded = sys.modules.get(package)
    if getattr(loaded, "__file__", None) != str(start):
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
