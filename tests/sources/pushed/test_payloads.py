"""What MQTT messages hold, and the keys that say so."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hopsight
from hopsight.sources.pushed.payloads import PayloadReader, Stamped
from hopsight.sources.pushed.titles import PushedTitles
from hopsight.sources.samples import Bad

NOON = 1_700_000_000.25
SOURCE = {"type": "mqtt", "broker": "127.0.0.1:1", "topics": {"t": "a", "u": "b"}}


def scenario(**keys):
    plant = {"A": [[0.5, 0], [0, 0.5]], "B": [[1], [0]], "Q": 1, "source": SOURCE | keys}
    return hopsight.Scenario(plant, {"a": {"measures": "x1", "R": 1}, "b": {"measures": "x1", "R": 1}})


@pytest.fixture(scope="module")
def read():
    plan = scenario().plant.source.plan
    return lambda meaning, payload: list(PayloadReader("t", meaning, plan, PushedTitles(plan)).read(payload))


@pytest.mark.parametrize("payload", [b"21.5", b" +2.15e1\r\n", b'"21.5"', b"21.5\0", b"\xef\xbb\xbf21.5"])
def test_a_number(read, payload):
    assert read("b", payload) == [Stamped([(1, 21.5)], None)]


@pytest.mark.parametrize("payload", [b"", b"21,5", b"1_0", b"nan", b"inf", b"1e300", b"ON", b"\xff", b"{}"])
def test_what_is_not_a_number(read, payload):
    assert [type(found) for found in read("a", payload)] == [Bad]


def test_only_an_input_may_be_on_or_off(read):
    assert read("input_1", b"ON") == [Stamped([(2, 1.0)], None)]
    assert read({"relay": "u"}, b'{"relay": false}') == [Stamped([(2, 0.0)], None)]
    assert "is not a number" in read({"t": "a"}, b'{"t": true}')[0].cause


@pytest.mark.parametrize(
    "time",
    [
        NOON,
        str(NOON),
        NOON * 1e3,
        int(NOON * 1e9),
        "2023-11-14T22:13:20.25Z",
        "2023-11-14 23:13:20.250+01:00",
    ],
)
def test_json_with_its_own_time(read, time):
    content = {"env": {"t.c": "20.5"}, "list": [0, {"v": 3}], "ts": time}
    [found] = read({"env.t.c": "a", "list.1.v": "B", "ts": "time"}, json.dumps(content).encode())
    assert found.values == [(0, 20.5), (1, 3)] and found.taken == pytest.approx(NOON, abs=1e-6)


def test_a_list_of_objects_is_a_bunch(read):
    found = read({"v": "a", "ts": "time"}, b'[{"v": 1, "ts": 10}, {"v": 2, "ts": 11}]')
    assert found == [Stamped([(0, 1)], 10), Stamped([(0, 2)], 11)]


def test_a_missing_field_spoils_only_itself_but_a_missing_time_spoils_all(read):
    fault, rest = read({"v": "a", "w": "b"}, b'{"w": 2}')
    assert "has no field 'v'" in fault.cause and rest.values == [(1, 2)]
    [fault] = read({"v": "a", "ts": "time"}, b'{"v": 2}')
    assert "has no field 'ts'" in fault.cause


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["v", "w", "ts"]), inner),
    max_leaves=6,
)


@given(
    st.binary(max_size=20) | JSON.map(lambda content: json.dumps(content).encode()) | st.just(b"[" * 60_000)
)
def test_no_payload_raises_or_gives_an_absurd_value(read, payload):
    for meaning in ("a", {"v": "a", "w.v": "b", "ts": "time"}, {"0": "a"}):
        for found in read(meaning, payload):
            assert isinstance(found, Bad) or not any(abs(value) > 1e100 for _, value in found.values)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"topics": {"t": "a", "u": "bb"}}, "Did you mean 'b'"),
        ({"topics": {"t": "x1"}}, "not the title of one reading"),
        ({"topics": {"t": "a"}}, "no reading of b"),
        ({"topics": {"t": "a", "u/#/v": "b"}}, "# only as the last"),
        ({"topics": {"t": "a", "u": "time"}}, "not the title"),
        ({"topics": None}, "topics: this key is required"),
        ({"inputs_to": "a/+"}, "name one topic"),
        ({"broker": "ws://host:80"}, "HOST:PORT"),
        ({"broker": "host:70000"}, "HOST:PORT"),
        ({"broker": {"env": "BROKER"}, "topics": {"t": "a"}}, "no reading of b"),
        ({"password": {"env": "WORD"}}, "Add username"),
        ({"password": {"env": "word"}}, "in capitals"),
        ({"tls": "yes"}, "give true"),
        ({"tls": {"ca": "none.pem"}}, "tls.ca: .*none.pem is not a file"),
    ],
)
def test_a_mistake_is_refused_before_the_run(keys, words):
    with pytest.raises(hopsight.Refused, match=words):
        scenario(**keys)


def test_the_clock_is_real_time():
    assert scenario().realtime
    with pytest.raises(hopsight.Refused, match=r"run\.clock.*their own times"):
        hopsight.load(scenario(), {"run.clock": "lockstep"})
