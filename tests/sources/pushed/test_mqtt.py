"""The MQTT source and output, against a real mosquitto."""

import json
import signal
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from cluster import until

import hopsight
from hopsight import Refused
from hopsight.outputs.mqtt import MqttOutput
from hopsight.wire.estimate_output import EstimateOutput

PERIOD = 0.02
TOPICS = {"hall/t": "a", "zigbee/+": {"data.t": "b", "ts": "time"}}


def scenario(mosquitto, **keys):
    keys = {"type": "mqtt", "broker": mosquitto.address} | keys
    plant = {"A": 0.5, "B": 1, "Q": 1, "period": PERIOD, "source": keys | {"topics": TOPICS}}
    output = {name: value for name, value in keys.items() if name != "inputs_to"} | {"topic": "out/b"}
    return hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}, "b": {"C": 1, "R": 1, "output": output}}, "line")


@pytest.fixture
def subscribe(bench, mosquitto):
    def make(**keys):
        spec = scenario(mosquitto, **keys).plant.source
        rig = bench(spec, inputs=1, states=1, period=PERIOD, realtime=True)
        rig.source.start()
        return rig

    return make


@pytest.fixture
def publisher(mosquitto):
    """Gives the output, with what it has said."""
    made = []

    def make(**keys):
        loaded, said = scenario(mosquitto, **keys), []
        made.append(
            EstimateOutput(loaded.output_of("b"), loaded.model, lambda notice: said.append(notice.text))
        )
        return made[-1], said

    yield make
    for output in made:
        output.close()


def send(output, step):
    output.send("b", step, np.ones(1), np.ones(1))


def heard(rig, last, then=lambda: None):
    """All values of a and b, in time or late, until this one has come."""
    found = []

    def has_come():
        then()
        rows = [rig.step().readings, *(late.readings for late in rig.source.take_late())]
        found.extend(
            (column, value) for row in rows for column, value in enumerate(row[:, 0]) if value == value
        )
        return last in found

    until(has_come, 15, f"the value {last}")
    return found


def test_numbers_and_json_are_read_and_a_retained_value_is_not(mosquitto, subscribe):
    client = mosquitto.start().client()
    client.publish("hall/t", "99", qos=1, retain=True).wait_for_publish(5)
    rig = subscribe()
    rig.readings(3)
    client.publish("zigbee/office", json.dumps({"data": {"t": 7}, "ts": time.time() - 2 * PERIOD}))
    assert heard(rig, (1, 7)) == [(1, 7)]
    client.publish("hall/t", "20.5", retain=True)  # it is new, though the broker keeps it too
    assert heard(rig, (0, 20.5)) == [(0, 20.5)]


def test_bad_payloads_are_gaps_that_are_counted_and_quoted_once(mosquitto, subscribe):
    client = mosquitto.start().client()
    rig = subscribe()
    for _ in range(4):
        client.publish("hall/t", "unavailable\x1b[2J")
        client.publish("hall/t", "1" + " " * 300_000)
        client.publish("zigbee/office", json.dumps({"ts": time.time()}))
    client.publish("hall/t", "5")
    assert heard(rig, (0, 5)) == [(0, 5)] and rig.source.garbled == 12
    for words in (r"hall/t sent 'unavailable\x1b[2J'", "300,001 bytes", "has no field 'data.t'"):
        assert len(rig.said(words)) == 1


def test_inputs_are_published_and_at_last_the_safe_one(mosquitto, subscribe):
    client = mosquitto.start().client("heater")
    rig = subscribe(inputs_to="heater")
    rig.step(1.5)
    rig.close(safe=-1)
    until(lambda: client.heard == [b"[1.5]", b"[-1.0]"], 10)
    assert not rig.warnings


def test_both_outlive_a_broker_that_is_away_at_the_start_and_restarts(mosquitto, subscribe, publisher):
    rig = subscribe(inputs_to="heater")
    output, said = publisher()
    send(output, -1)
    assert np.isnan(rig.readings(2)).all() and rig.said("no connection to the broker")
    assert "Connection refused" in said[0]
    for life in (1, 2):
        client = mosquitto.start().client("out/b")
        heard(rig, (0, life), then=lambda: client.publish("hall/t", life))  # noqa: B023
        until(lambda: send(output, life) or client.heard, 10)  # noqa: B023
        assert json.loads(client.heard[0])["step"] == life
        rig.step(life)
        mosquitto.kill()
        until(lambda: rig.source._connection.trouble, 10)
        assert rig.step(9).applied == life  # the heater still has the last input that reached it
    assert len(rig.said("is back after")) == 2


@pytest.mark.parametrize("signalled", [signal.SIGSTOP, signal.SIGKILL], ids=["slow", "gone"])
def test_a_broker_that_takes_nothing_holds_nothing_up_and_fills_no_memory(mosquitto, signalled):
    output = MqttOutput(scenario(mosquitto.start()).output_of("b"))
    until(lambda: output.send(b"") is None, 10)
    mosquitto.process.send_signal(signalled)
    tracemalloc.start()
    dropped = [output.send(bytes(100_000)) for _ in range(2_000)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    output.close()
    assert peak < 20 << 20 and sum(map(bool, dropped)) > 1_500


def test_a_login_over_tls_with_a_client_certificate(mosquitto, subscribe, publisher, monkeypatch):
    monkeypatch.setenv("WORD", "correct horse")
    mosquitto.require_login("me", "correct horse")
    certificate, key = mosquitto.require_tls(of_clients=True)
    client = mosquitto.start().client("out/b")
    tls = {"ca": Path(certificate).name, "cert": certificate, "key": key}
    keys = {"username": "me", "password": {"env": "WORD"}, "tls": tls}
    rig = subscribe(**keys)
    for value in range(300):  # several in one record of TLS
        client.publish("zigbee/office", json.dumps({"data": {"t": value}, "ts": time.time()}))
    client.publish("hall/t", 1)
    heard(rig, (0, 1))
    output, _ = publisher(**keys)
    until(lambda: send(output, 0) or client.heard, 10)


def test_a_certificate_that_is_not_trusted_is_refused(mosquitto, subscribe):
    certificate, _ = mosquitto.require_tls()
    mosquitto.start()
    with pytest.raises(Refused, match=r"certificate is not trusted.*plant\.source\.tls"):
        subscribe(tls=True)
    with pytest.raises(Refused, match="mismatch"):
        subscribe(tls={"ca": certificate}, broker=f"localhost:{mosquitto.port}")
    plain = subscribe()
    until(lambda: plain.step() and plain.said("plant.source.tls"), 10)


def test_a_refused_login_names_the_key_and_not_the_value(mosquitto, subscribe, publisher):
    mosquitto.require_login("me", "right")
    mosquitto.start()
    with pytest.raises(Refused, match=r"refused the login.*plant\.source\.password") as refusal:
        subscribe(username="me", password="hunter2")
    output, said = publisher(username="me", password="hunter2")
    send(output, 0)
    assert "output.password" in said[0] and "hunter2" not in said[0] + str(refusal.value)
