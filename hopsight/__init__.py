"""Distributed state estimation as a real networked system.

The names in `__all__` are the public API. They are imported on first use, so that the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .util.version import VERSION

__version__ = VERSION

__all__ = [
    "Check",
    "Estimate",
    "Fit",
    "Method",
    "Refused",
    "Run",
    "RunFailed",
    "Scenario",
    "Smoothed",
    "check",
    "compare",
    "fit",
    "load",
    "open_run",
    "plot",
    "report",
    "run",
    "run_node",
    "simulate",
    "smooth",
]

if TYPE_CHECKING:
    from .agent.runner import Estimate
    from .analysis.central.smoothing import Smoothed
    from .analysis.check import Check
    from .analysis.noise_fit.result import Fit
    from .api import check, compare, fit, plot, report, run, run_node, simulate, smooth
    from .errors import Refused, RunFailed
    from .observers.user.method import Method
    from .records.reader import Run, open_run
    from .scenario import Scenario, load

_HOMES = {
    "Check": "analysis.check",
    "Estimate": "agent.runner",
    "Fit": "analysis.noise_fit.result",
    "Method": "observers.user.method",
    "Refused": "errors",
    "Run": "records.reader",
    "RunFailed": "errors",
    "Scenario": "scenario",
    "Smoothed": "analysis.central.smoothing",
    "load": "scenario",
    "open_run": "records.reader",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hopsight' has no attribute '{name}'")
    return getattr(import_module(f".{_HOMES.get(name, 'api')}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
