"""Scripted faults in the simulator. tests/launcher shows that real processes give the same numbers."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
from random_cases import kalman, random_scenario

import hopsight
from hopsight.agent.core import Agent
from hopsight.agent.runner import AgentRunner
from hopsight.observers import METHODS


def simulate(name, faults, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return hopsight.simulate(hopsight.load(name, {"faults": faults} | changes))


def mean_error(run):
    return np.mean([agent["mse"] for agent in run.summary["agents"].values()])


def said(run, process, words):
    return [event["step"] for event in run.events if event["process"] == process and words in event["text"]]


@pytest.fixture
def arrivals(monkeypatch):
    """The step in which each agent first held each reading, and how often each crossed each link."""
    first, crossings, begin = {}, Counter(), Agent.begin

    def noting(agent, sample, inbox, late):
        if not np.isnan(np.frombuffer(sample.y)).all():
            first[agent.name, agent.name, sample.step] = sample.step
        for sender, message in inbox:
            for source, age, _ in message.readings.contents.entries:
                first.setdefault((source, agent.name, message.step - age), sample.step)
                crossings[source, message.step - age, sender, agent.name] += 1
        begin(agent, sample, inbox, late)

    monkeypatch.setattr(Agent, "begin", noting)
    monkeypatch.setattr(AgentRunner, "can_take_batches", False)
    return first, crossings


@pytest.mark.parametrize(("name", "steps", "most"), [("line3", 1500, 1.4), ("ring11", 500, 1.25)])
def test_thirty_percent_loss_costs_little(name, steps, most):
    clean, lossy = (
        simulate(name, faults, run__steps=steps) for faults in ([], [{"links": "all", "loss": 0.3}])
    )
    assert np.isfinite(lossy.estimates).all()
    assert 1.05 < mean_error(lossy) / mean_error(clean) <= most
    np.testing.assert_array_equal(lossy.truth, clean.truth)
    lost = sum(agent["lost"] for agent in lossy.summary["agents"].values())
    assert lost / steps / len(hopsight.load(name).links) == pytest.approx(0.3, abs=0.02)


def test_with_no_faults_a_reading_goes_only_where_it_is_needed(arrivals):
    simulate("ring11", [], run__steps=20, observer__max_hops=3)
    counts = Counter(source for source, taken, sender, agent in arrivals[1] if taken == 5 and sender != agent)
    assert set(counts.values()) == {6} and len(counts) == 11
    assert set(arrivals[1].values()) == {1}


def test_with_a_link_down_for_good_the_error_is_the_limit_of_what_is_left():
    run = simulate("ring11", [{"links": ["a1 <-> a2"], "down": [50]}], run__steps=1000)
    links = [f"a{i} <-> a{i % 11 + 1}" for i in range(2, 12)]
    left = hopsight.check(hopsight.load("ring11", {"network.links": links})).agents
    for index, (name, agent) in enumerate(run.summary["agents"].items()):
        assert agent["mse"] == pytest.approx(left[name]["limit_mse"], rel=0.1)
        assert np.sum(run.std[index, -1] ** 2) == pytest.approx(left[name]["limit_mse"], rel=1e-6)
        assert agent["sources"] == left[name]["sources"]


def test_routes_return_when_the_link_does():
    run = simulate("ring11", [{"links": ["a1 <-> a2"], "down": [30, 80]}], run__steps=140)
    for name, agent in hopsight.check("ring11").agents.items():
        assert run.summary["agents"][name]["sources"] == agent["sources"]
    np.testing.assert_allclose(run.std[:, -1], run.std[:, 29], rtol=1e-6)
    assert said(run, "a1", "gone silent") == [38] and said(run, "a1", "is back")


def test_a_quiet_sensor_is_told_once_and_the_deviations_grow():
    with pytest.warns(UserWarning, match="the sensor of a3 has been quiet since step 50"):
        run = simulate("line3", [{"agent": "a3", "sensor_off": [50, 400]}])
    assert np.isfinite(run.estimates).all()
    assert len(said(run, "a3", "quiet")) == 1
    assert (run.folder / "logs/a3.log").read_text().count("quiet") == 1
    assert (np.diff(run.std[0, 55:400, 3]) > 0).all()
    np.testing.assert_allclose(run.std[:, -1], run.std[:, 49], rtol=1e-4)


def test_a_slow_sensor_is_quiet_only_when_it_misses_its_turns():
    slow = {"agents__a3__every": 60, "run__steps": 600}
    assert simulate("line3", [], **slow).events == []
    with pytest.warns(UserWarning, match="the sensor of a3 has been quiet since step 120"):
        simulate("line3", [{"agent": "a3", "sensor_off": [100]}], **slow)


def test_links_that_flap_do_not_flood_the_log():
    faults = [{"links": ["a1 <-> a2"], "down": [first, first + 12]} for first in range(0, 4_000, 40)]
    run = simulate(
        "line3",
        faults,
        run__steps=4_000,
        plant__period=0.001,
        network__topology="ring",
        plant__x0=0,
        plant__A=(0.5 * np.eye(4)).tolist(),
    )
    # The link changes 200 times, and a1 learns of each change twice: by itself, and from a2.
    assert (
        len(said(run, "a1", "the link from")) == 10
        and len(said(run, "a1", "links keep coming and going")) == 1
    )


def test_an_unstable_mode_that_nobody_sees_for_long_stays_finite():
    plant = {
        "A": 1.5,
        "Q": 1,
        "source": {"type": "replay", "readings": [1.0] * 10 + [np.nan] * 3000 + [1.0] * 30},
    }
    with pytest.warns(UserWarning):
        run = hopsight.simulate(hopsight.Scenario(plant, {"a": {"C": 1, "R": 0.1}}))
    assert np.isfinite(run.estimates).all() and np.isfinite(run.std).all()
    assert run.estimates[0, -1, 0] == pytest.approx(run.estimates[0, 10, 0], rel=1e-6)


def test_an_agent_that_is_cut_off_says_what_it_cannot_see():
    with pytest.warns(UserWarning, match="cut off"):
        run = simulate("line3", [{"links": ["a1 <-> a2"], "down": [50, 150]}])
    assert said(run, "a1", "can no longer see x2, x3, x4") and said(run, "a3", "can no longer see x1")
    A = hopsight.load("line3").model.A
    np.testing.assert_allclose(run.estimates[0, 101, 1:], (A @ run.estimates[0, 100])[1:], atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", [name for name in METHODS if name != "local"])  # which hears nobody
def test_every_method_outlives_every_fault(method):
    faults = [
        {"links": "all", "loss": 0.2, "during": [20, 60]},
        {"links": ["a1 <-> a2"], "down": [70, 100]},
        {"agent": "a4", "sensor_off": [110, 130]},
        {"agent": "a2", "crash": 140, "restart": 170},
    ]
    changes = {
        "observer__method": method,
        "run__steps": 1200,
        "network__topology": "ring",
        "plant__period": 0.1,
    }
    clean, hit = (simulate("switching6_noisy", script, **changes) for script in ([], faults))
    missing = np.isnan(hit.estimates).any(axis=2)
    assert np.flatnonzero(missing[1]).tolist() == list(range(140, 172)) and missing.sum() == 32
    assert np.abs(hit.estimates - clean.estimates)[:, 20:170:7][[0, 2]].max() > 1e-3
    assert mean_error(hit) == pytest.approx(mean_error(clean), rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["subspace-lq", "fusion-optimal", "fixed-information"])
def test_fixed_gains_are_designed_again_or_the_guarantee_is_withdrawn(method):
    down = [{"links": ["a1 <-> a2"], "down": [50]}]
    ring = {"observer__method": method, "network__topology": "ring", "run__steps": 1500}
    run = simulate("line3", down, **ring)
    left = hopsight.load("line3", {"observer.method": method, "network.links": ["a2 <-> a3", "a3 <-> a1"]})
    predicted = np.mean([agent["predicted_mse"] for agent in hopsight.check(left).agents.values()])
    assert mean_error(run) == pytest.approx(predicted, rel=0.25)
    assert not any("guarantee" in event["text"] for event in run.events)
    assert said(simulate("line3", down, observer__method=method), "a1", "the guarantee is gone")


def random_faults(random, graph, scenario):
    faults = []
    for _ in range(random.integers(2, 6)):
        first = int(random.integers(0, 50))
        span = [first, first + int(random.integers(1, 30))]
        a, b = list(graph.edges)[random.integers(len(graph.edges))]
        kind = random.choice(["loss", "down", "off", "crash"])
        if kind == "loss":
            faults.append({"links": "all", "loss": random.uniform(0.1, 0.8), "during": span})
        elif kind == "down":
            faults.append({"links": [f"{a} -> {b}"], "down": span})
        elif kind == "off" and scenario.agents[a].info.sensor.p:
            faults.append({"agent": a, "sensor_off": span})
        elif not any(fault.get("agent") == a and "crash" in fault for fault in faults):
            faults.append({"agent": a, "crash": span[0], "restart": span[1]})
    return faults


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(100, 130))
def test_random_faults_on_random_graphs(seed, arrivals):
    build, graph = random_scenario(seed, steps=700)
    if not nx.number_of_edges(graph):
        pytest.skip("this graph has no link to break")
    faults = random_faults(np.random.default_rng(seed), graph, build())
    scenario = build(faults=faults)
    run, first = hopsight.simulate(scenario), arrivals[0]
    assert run.status == "completed"
    crashed = {fault["agent"] for fault in faults if "crash" in fault}
    for index, (name, agent) in enumerate(run.summary["agents"].items()):
        assert np.sum(run.std[index, -1] ** 2) == pytest.approx(agent["limit_mse"], rel=1e-3)
        # The plain filter takes each reading once. One that was fused twice would show here.
        for step in () if name in crashed else (30, 60, 90):
            x, P = kalman(scenario, run, step, lambda s, t: first.get((s, name, t), step) < step)  # noqa: B023
            np.testing.assert_allclose(run.estimates[index, step], x, rtol=1e-7, atol=1e-7)
            np.testing.assert_allclose(run.std[index, step] ** 2, np.diag(P), rtol=1e-7, atol=1e-10)
