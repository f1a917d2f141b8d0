"""From a file or from Python objects to a checked `Scenario`."""

from .scenario import Scenario, load

__all__ = ["Scenario", "load"]
