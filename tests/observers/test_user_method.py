"""A method of one's own: what it is given, what it gives, and how its mistakes are reported."""

import inspect
import json
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from cluster import ROOT, Started, assert_same_numbers, command, free_ports, sets
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import hopsight
from hopsight.models.blocks import NO_READINGS
from hopsight.network.messages import Message
from hopsight.observers.user.messages import pack, unpack
from hopsight.wire.codec import Codec

MINE = ROOT / "examples/own_method/mine.py"
FAULTS = [
    {"links": "all", "loss": 0.3},
    {"agent": "a2", "crash": 20, "restart": 30},
    {"agent": "a1", "sensor_off": [5, 9]},
]
GAIN = np.array([0.3, 0.2, 0.1, 0.4])


def line3(method, **more):
    return hopsight.load("line3", {"observer.method": method, "run.steps": 40, **more})


def test_the_manuals_method_is_the_example_and_has_twenty_lines():
    assert f"```python\n{MINE.read_text()}```" in (ROOT / "docs/extending.md").read_text("utf-8")
    assert len(MINE.read_text().splitlines()) <= 20


def test_alone_the_manuals_method_is_filterpys_filter():
    A = np.array([[1, 0.1], [0, 0.9]])
    B = np.array([[0], [1.0]])
    scenario = hopsight.Scenario(
        {"A": A, "B": B, "Q": 0.1, "input": {"constant": 2}},
        {"a": {"C": np.eye(2), "R": [1, 2]}},
        observer={"method": f"{MINE}:Mine", "P0": 5, "x0": [1, 2]},
        run={"steps": 30},
    )
    run = hopsight.simulate(scenario)
    kalman = KalmanFilter(2, 2)
    vars(kalman).update(F=A, B=B, Q=0.1 * np.eye(2), H=np.eye(2), R=np.diag([1.0, 2]), P=5 * np.eye(2))
    kalman.x = np.array([1.0, 2])
    for step, y in enumerate(run.readings["a"]):
        assert run.estimates[0, step] == pytest.approx(kalman.x)
        assert run.std[0, step] == pytest.approx(np.sqrt(np.diag(kalman.P)))
        kalman.update(y)
        kalman.predict(np.array([2.0]))


def test_it_gets_its_reading_less_the_offsets_and_what_was_sent_a_step_before():
    calls = {}

    class Spy(hopsight.Method):
        def step(self, y, u, inbox):
            calls[self.name, self.step_number] = y, u, inbox, self
            self.A *= 0  # its own copy
            return self.x0, {"y": y, "step": self.step_number}

    scenario = hopsight.Scenario(
        {"A": 0.5, "B": 1, "C": 1, "Q": 1, "y0": 100, "u0": 7, "input": {"constant": 2}},
        {"a": {"measures": "y1", "R": 1}, "b": {}},
        ["a -> b"],
        observer={"method": Spy, "parameters": {"K": np.eye(2), "names": ["x"]}},
        faults=[{"agent": "a", "sensor_off": [2, 3]}, {"links": "all", "down": [3, 4]}],
        run={"steps": 6},
    )
    run = hopsight.simulate(scenario)
    y, u, inbox, spy = calls["a", 1]
    assert y == pytest.approx(run.readings["a"][1] - 100) and u.tolist() == [2] and inbox == {}
    assert spy.neighbours == [] and spy.agents == ["a", "b"] and scenario.model.A[0, 0] == 0.5
    assert (spy.parameters["K"] @ [1, 2]).tolist() == [1, 2] and spy.parameters["names"] == ["x"]
    assert calls["b", 2][0].shape == (0,) and calls["b", 2][2] == {"a": {"y": y, "step": 1}}
    assert np.isnan(calls["b", 3][2]["a"]["y"]).all()
    assert calls["b", 0][2] == calls["b", 4][2] == {}
    assert run.std is None and run.summary["method"] == "Spy"


def test_it_is_unverified():
    result = command("check", "line3", "--set", f"observer.method={MINE}:Mine", "--json")
    verdict = json.loads(result.stdout)
    assert verdict["verified"] is False and verdict["agents"]["a1"]["predicted_mse"] is None
    assert verdict["agents"]["a1"]["limit_mse"] == pytest.approx(0.587153, rel=1e-5)
    assert "unverified" in command("check", "line3", "--set", f"observer.method={MINE}:Mine").stdout


def test_its_file_runs_through_via_under_faults_as_in_simulate():
    shutil.copy(MINE, "mine.py")
    Path("elsewhere").mkdir()
    # The file is gone by the time that this host starts.
    host = {"via": ["sh", "-c", 'rm -f mine.py; cd elsewhere; exec sh -c "$*"', "sh"], "address": "127.0.0.1"}
    changes = {"observer.method": "mine.py:Mine", "run.steps": 40, "faults": FAULTS}
    simulated = hopsight.simulate(hopsight.load("line3", changes))
    changes |= {"hosts.far": host, "agents.a2.host": "far"}
    result = command("run", "line3", *sets(changes), "--out", "out")
    assert result.returncode == 0 and not Path("mine.py").exists(), result.stderr
    assert_same_numbers(hopsight.open_run("out"), simulated)
    np.testing.assert_array_equal(hopsight.open_run("out").std, simulated.std)
    assert np.isnan(simulated.estimates[1, 25]).all() and np.isfinite(simulated.estimates[1, -1]).all()


@pytest.mark.system
def test_a_deployment_runs_it_without_its_file():
    shutil.copy(MINE, "mine.py")
    changes = {"observer.method": "mine.py:Mine", "run.steps": 40, "faults": FAULTS[:1]}
    simulated = hopsight.simulate(hopsight.load("line3", changes))
    ports = {"hosts.local.ports": free_ports(5)}
    assert command("deploy", "line3", *sets(changes | ports), "--out", "site").returncode == 0
    Path("mine.py").unlink()
    with ExitStack() as stack:
        collector = stack.enter_context(Started("collect", "site/local/collect.yaml", out=Path("out")))
        for role, name in (("plant", "plant"), ("node", "a1"), ("node", "a2"), ("node", "a3")):
            stack.enter_context(Started(role, f"site/local/{name}.yaml"))
        assert collector.finish() == 0
    assert_same_numbers(hopsight.open_run("out"), simulated)


def pulled(x, inbox):
    return np.mean([x, *(message["x"] for message in inbox.values())], axis=0)


class Scale(NamedTuple):
    value: float


@dataclass(frozen=True)
class Settings:
    scale: Scale


class Base(hopsight.Method):
    def start(self):
        self.x = self.x0


def test_a_class_takes_what_it_uses_to_the_nodes():
    chosen = Settings(Scale(0.9))

    class Local(Base):
        """Its helper, its base, a global and a local come along."""

        weight = 1.0

        def step(self, y, u, inbox):
            x = pulled(self.x, inbox)
            x += self.weight * GAIN * (self.C.T @ np.nan_to_num(y - self.C @ x))
            self.x = chosen.scale.value * self.A @ x
            return self.x, {"x": self.x}

    Local.weight = 0.5
    scenario = line3(Local)
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


def test_a_class_that_cannot_be_written_out_is_refused_by_run_alone():
    random = np.random.default_rng(0)

    class Noisy(hopsight.Method):
        def step(self, y, u, inbox):
            return random.normal(size=4), {}

    assert hopsight.simulate(line3(Noisy)).status == "completed"
    with pytest.raises(hopsight.Refused, match="'random', a Generator"):
        hopsight.run(line3(Noisy))


def test_an_error_in_a_node_names_the_line_where_the_class_was_written():
    class Broken(hopsight.Method):
        def step(self, y, u, inbox):
            return np.linalg.inv(np.eye(4) * (self.step_number != 3 or self.name != "a2")) @ self.x0, {}

    line = inspect.getsourcelines(Broken)[1] + 2
    for start in (hopsight.simulate, hopsight.run):
        with pytest.raises(hopsight.RunFailed) as failure:
            start(line3(Broken))
        assert f"agent a2 in step 3, in {__file__}, line {line}: numpy.linalg.LinAlg" in str(failure.value)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("return 1 / 0", "ZeroDivisionError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("return self.x0", "must return the estimate and a dict"),
        ("return self.x0[:, None], {}", "of shape (4, 1), where the shape must be (4,)"),
        ("return self.x0 * np.nan, {}", "holds NaN"),
        ("return self.x0 * 1j, {}", "is complex"),
        ("return self.x0, {'big': np.zeros(10**5)}", "sends 800,016 bytes, and a message may have 263,168"),
        ("return self.x0, {'word': 'a'}", "'word', which is a str"),
        ("return self.x0, {1: 1}", "key 1, which is not text"),
        ("self.covariance = np.eye(3); return self.x0, {}", "self.covariance of shape (3, 3)"),
        ("self.covariance = -np.eye(4); return self.x0, {}", "not positive semidefinite"),
    ],
)
def test_a_mistake_is_reported_with_its_file_line_agent_and_step(body, said):
    head = "import hopsight, numpy as np\nclass M(hopsight.Method):\n    def step(self, y, u, inbox):\n"
    Path("m.py").write_text(f"{head}        {body}\n")
    with pytest.raises(hopsight.RunFailed) as failure:
        hopsight.simulate(line3("m.py:M"))
    assert f"M failed at agent a1 in step 0, in {Path.cwd()}/m.py, line 4: " in str(failure.value)
    assert said in str(failure.value)


@pytest.mark.parametrize(
    ("text", "method", "said"),
    [
        ("", "nowhere.py:M", "there is no file"),
        ("", "m.py", "Name the class too"),
        ("class M(:", "m.py:M", "m.py, line 1"),
        ("class Mine: pass", "m.py:mine", "Did you mean 'Mine'"),
        ("class M: pass", "m.py:M", "not a subclass of hopsight.Method"),
        ("\nimport absent\nclass M: pass", "m.py:M", "m.py, line 2: ModuleNotFoundError"),
        ("import hopsight\nclass M(hopsight.Method): pass", "m.py:M", "it has no step"),
        (MINE.read_text().replace("self.P0", "self.P1"), "m.py:Mine", "m.py, line 9: AttributeError"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_can_be_known_before_the_start_is_refused(text, method, said):
    Path("m.py").write_text(text)
    with pytest.raises(hopsight.Refused, match=said):
        hopsight.simulate(line3(method))
    assert not Path("runs").exists()


def test_the_filtered_estimate_is_for_a_method_that_sets_it():
    class Echo(hopsight.Method):
        def step(self, y, u, inbox):
            self.filtered = np.full(4, y[0])
            self.filtered_covariance = 4 * np.eye(4)
            return self.x0, {}

    run = hopsight.simulate(line3(Echo, **{"observer.estimate": "filtered"}))
    assert (run.estimates[0, :, 0] == run.readings["a1"][:, 0]).all() and (run.std == 2).all()
    with pytest.raises(hopsight.Refused, match=r"does not set self\.filtered"):
        hopsight.check(line3(f"{MINE}:Mine", **{"observer.estimate": "filtered"}))


VALUES = st.floats(-1e140, 1e140) | st.sampled_from([np.nan, np.inf, -np.inf])
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
ARRAYS = (
    arrays.arrays(float, SHAPES, elements=VALUES) | arrays.arrays(bool, SHAPES) | arrays.arrays("i4", SHAPES)
)


@settings(max_examples=40)
@given(st.dictionaries(st.text(max_size=12), ARRAYS, max_size=4))
def test_any_dict_of_arrays_crosses_the_wire(sent):
    codec = Codec("0" * 12, "a", 2)
    _, step = codec.decode(codec.encode_step(0, Message(0, -1, NO_READINGS, pack(sent, 2), None)))
    (received,) = unpack(step.message.values, 1)
    assert list(received) == list(sent)
    for key, array in sent.items():
        assert received[key].shape == array.shape and received[key].dtype.kind == array.dtype.kind
        np.testing.assert_array_equal(received[key], array)


def test_a_damaged_message_is_no_message_or_a_dict_of_arrays():
    whole = pack({"x": np.arange(3.0), "count": 2}, 2)
    assert [unpack(whole[:end], 1) for end in range(len(whole))] == [None] * len(whole)
    for place in range(16):
        for byte in range(256):
            for message in unpack(whole[:place] + bytes([byte]) + whole[place + 1 :], 1) or []:
                assert all(isinstance(array, np.ndarray) for array in message.values())
