"""Sensors that publish to an MQTT broker."""

from __future__ import annotations

import json
import time
from functools import lru_cache
from typing import Any

from ...errors import Refused, listing
from ...health.kinds import devices
from ...mqtt.broker import BROKER_KEYS, Broker, check_topic
from ...mqtt.connection import KEEPALIVE, BrokerConnection, Trouble
from ...util.arrays import Array
from ...util.scenario_keys import ScenarioKey
from ..base import Channel, Source, SourceSpec
from ..samples import Bad
from .payloads import PayloadReader
from .source import Pushed
from .titles import PushedTitles

_INPUT_QUEUE_BYTES = 1024  # a few inputs. One that waits behind more would come long after its step


class Mqtt(Pushed):
    """A source that subscribes to topics, and can publish the inputs."""

    keys = (
        *BROKER_KEYS,
        ScenarioKey(
            "topics",
            dict[str, str | dict[str, str]],
            "For each topic a title, or for JSON a map from its fields to titles and to time",
            required=True,
        ),
        ScenarioKey("inputs_to", str, "The topic to which the inputs go, as a JSON list"),
        *Source.keys,
    )

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._broker = Broker.of(spec.options, spec.attachment)
        self._readers = _readers(spec)
        self._subscriptions_of = lru_cache(maxsize=4096)(self._matching)
        self._inputs_to: str | None = spec.options.get("inputs_to")
        self._away_since: float | None = None
        self._connection = BrokerConnection(
            self._broker, channel.key, _INPUT_QUEUE_BYTES, list(self._readers), self._take, self._changed
        )
        self._connection.open(KEEPALIVE)
        trouble = self._connection.trouble
        if trouble is not None and trouble.is_refusal and not self._plan.unattended:
            self._connection.close()
            raise Refused(f"Cannot use {self.describe()}: {trouble.reason}.")
        if self._inputs_to is None:
            self._warn_if_steered("Give inputs_to")

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        assert spec.plan is not None
        agents = spec.plan.agents
        heard = {agents[column] for column in _columns(spec) if column < outputs}
        if silent := [agent for agent in dict.fromkeys(agents) if agent not in heard]:
            example = spec.plan.names[agents.index(silent[0])]
            raise Refused(f"topics has no reading of {listing(silent)}. Add one, as in TOPIC: {example}.")
        if "inputs_to" in spec.options:
            if not inputs:
                raise Refused("inputs_to is for the plant's inputs, and this source has none. Take it out.")
            check_topic("inputs_to", spec.options["inputs_to"])
        Broker.of(spec.options, spec.attachment)

    @classmethod
    def gives_truth(cls, spec: SourceSpec) -> bool:
        """By the text, since a title may still be a variable."""
        return "true_" in json.dumps(spec.options["topics"]).lower()

    def describe(self) -> str:
        return self.channel.hide(f"the broker {self._broker}")

    def _apply(self, u: Array) -> bool:
        if self._inputs_to is None:
            return True
        problem = self._connection.publish(self._inputs_to, _as_json(u))
        if problem is not None:
            with self._lock:
                self._notes.limited(devices.input_not_sent(self.describe(), problem))
        return problem is None

    def _release(self, safe: Array) -> None:
        if not self._connection.close(self._inputs_to, _as_json(safe)) and self._inputs_to is not None:
            self._notes.say(devices.safe_input_not_sent(self.describe()))

    def _take(self, message: Any) -> None:
        if message.retain:  # the broker has kept it, from any time
            return
        for topic in self._subscriptions_of(message.topic):
            for found in self._readers[topic].read(message.payload):
                if isinstance(found, Bad):
                    self._reject(f"the topic {topic}", found.cause, found.kind)
                else:
                    self._push(f"the topic {topic}", *found)

    def _matching(self, topic: str) -> list[str]:
        from paho.mqtt.client import topic_matches_sub

        filters = [one for one in self._readers if "+" in one or "#" in one]
        exact = [topic] if topic in self._readers else []
        return exact + [one for one in filters if topic_matches_sub(one, topic)]

    def _changed(self, trouble: Trouble | None) -> None:
        now = time.monotonic()
        with self._lock:
            if trouble is None and self._away_since is not None:
                self._notes.limited(devices.broker_back(self.describe(), now - self._away_since), burst=3)
            elif trouble is not None and (self._away_since is None or trouble.is_refusal):
                notice = devices.broker_away(self.describe(), trouble.reason)
                self._notes.limited(notice, burst=3, topic=str(trouble.is_refusal))
            self._away_since = None if trouble is None else self._away_since or now


def _readers(spec: SourceSpec) -> dict[str, PayloadReader]:
    """Of the topics that hold anything for this source."""
    assert spec.plan is not None
    titles = PushedTitles(spec.plan)
    readers = {}
    for topic, meaning in spec.options["topics"].items():
        check_topic("topics", topic, may_be_filter=True)
        readers[topic] = PayloadReader(topic, meaning, spec.plan, titles)
    return {topic: reader for topic, reader in readers.items() if reader.fields}


def _columns(spec: SourceSpec) -> set[int]:
    return {column for reader in _readers(spec).values() for column in reader.fields.values()}


def _as_json(u: Array) -> bytes:
    return json.dumps(u[:, 0].tolist()).encode()
