"""Each estimate as one message on an MQTT topic."""

from __future__ import annotations

from ..mqtt.broker import BROKER_KEYS, Broker, check_topic
from ..mqtt.connection import BrokerConnection
from ..util.scenario_keys import ScenarioKey
from .base import FIRST_TRY_SECONDS, FORMAT, Output, OutputSpec

_QUEUE_BYTES = 8 << 20


class MqttOutput(Output):
    """Publishes while the broker is there. What was estimated meanwhile is not sent later."""

    keys = (*BROKER_KEYS, ScenarioKey("topic", str, "The topic to publish to", required=True), FORMAT)

    def __init__(self, spec: OutputSpec) -> None:
        broker = Broker.of(spec.options, spec.attachment)
        self.address = f"the broker {broker}"
        self._topic: str = spec.options["topic"]
        self._connection = BrokerConnection(broker, "output", _QUEUE_BYTES)
        self._connection.open(FIRST_TRY_SECONDS)

    @classmethod
    def validate(cls, spec: OutputSpec) -> None:
        check_topic("topic", spec.options["topic"])
        Broker.of(spec.options, spec.attachment)

    def send(self, message: bytes) -> str | None:
        return self._connection.publish(self._topic, message)

    def close(self) -> None:
        self._connection.close()
