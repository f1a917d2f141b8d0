"""From a file or from Python objects to a checked `Scenario`."""

from .build import Scenario, load

__all__ = ["Scenario", "load"]
