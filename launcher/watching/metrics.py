"""A run's status in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from hopsight.health.sensor_health import HEALTHY
from hopsight.records.run_state import SAFE, STEERING, UP

from .status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def metrics_text(status: Status) -> bytes:
    return generate_latest(_StatusGauges(status))


class _StatusGauges(Collector):
    """What is not known is left out, such as the estimate of an agent that is down."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._status
        yield _single("ok", "Whether `hopsight status` finds no problem", status["ok"])
        yield _single("running", "Whether the run is being recorded", status["status"] == "running")
        if status["status"] is None:
            return
        yield _single("step", "The newest step that is stored", status["step"])
        yield _single("age_seconds", "The time since the run's folder last grew", status["age_seconds"])
        loop = status["loop"]
        yield _single("safe_input", "Whether the rig gets the safe input", loop == SAFE)
        yield _single("steering", "Whether the loop steers", None if loop is None else loop == STEERING)
        yield _single("plant_up", "Whether the plant server is up", status["plant"]["state"] == UP)
        agents = status["agents"].items()
        up = (([name], agent["state"] == UP) for name, agent in agents)
        yield _gauge("agent_up", "Whether the agent is up", ["agent"], up)
        healthy = (([name], agent["health"] == HEALTHY) for name, agent in agents if agent["health"])
        yield _gauge(
            "sensor_healthy", "Whether the agent's sensor is known to be healthy", ["agent"], healthy
        )
        left_out = (([name, sensor], True) for name, agent in agents for sensor in agent["left_out"])
        yield _gauge("left_out", "A sensor that the agent leaves out", ["agent", "sensor"], left_out)
        yield _gauge("estimate", "The agent's newest estimate", ["agent", "state"], self._by_state("x"))
        yield _gauge("std", "Its standard deviation", ["agent", "state"], self._by_state("std"))

    def _by_state(self, key: str) -> Iterator[tuple[list[str], float | None]]:
        for name, agent in self._status["agents"].items():
            if agent["state"] == UP and not self._status["stale"]:
                yield from (([name, state], value) for state, value in agent[key].items())


def _single(name: str, meaning: str, value: float | None) -> GaugeMetricFamily:
    return _gauge(name, meaning, [], [([], value)])


def _gauge(
    name: str, meaning: str, labels: list[str], samples: Iterable[tuple[list[str], float | None]]
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"hopsight_{name}", meaning, labels=labels)
    for label_values, value in samples:
        if value is not None:
            family.add_metric(label_values, float(value))
    return family
