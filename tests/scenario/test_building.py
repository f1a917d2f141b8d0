"""Scenarios from other libraries' objects, and changes with --set."""

from pathlib import Path

import control
import networkx as nx
import numpy as np
import pytest
from scipy import signal

import hopsight

A, B, C = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1]]), np.eye(2)
AGENTS = {0: {"measures": "y1", "R": 0.1}, 1: {}, 2: {"measures": "y2", "R": 0.1}}


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_state_space_object_is_the_plant(make):
    D, sampled = np.zeros((2, 1)), control.c2d(control.ss(A, B, C, 0), 0.1)
    continuous = hopsight.Scenario(make(A, B, C, D), AGENTS, "line", period=0.1, Q=1).model
    discrete = hopsight.Scenario(make(sampled.A, sampled.B, C, D, dt=0.1), AGENTS, "line", Q=1).model
    for model in (continuous, discrete):
        np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([sampled.A, sampled.B]))
        assert model.period == 0.1


def test_a_period_that_contradicts_the_system_is_refused():
    with pytest.raises(hopsight.Refused, match=r"it is 0\.2, and the system is sampled at dt = 0\.1"):
        hopsight.Scenario(control.ss(A, B, C, 0, dt=0.1), AGENTS, "line", period=0.2, Q=1)


def test_the_labels_of_python_control_are_the_names():
    system = control.ss(A, B, C, 0, states=["x", "v"], outputs=["ruler", "tacho"])
    scenario = hopsight.Scenario(
        system, {"a": {"measures": "tacho", "R": 1}}, period=0.1, Q=1, run={"steps": 1}
    )
    assert hopsight.simulate(scenario).states == ["x", "v"]


@pytest.mark.parametrize(("kind", "sources"), [(nx.Graph, ["2"]), (nx.DiGraph, [])])
def test_a_networkx_graph_is_the_network(kind, sources):
    graph = nx.path_graph(3, create_using=kind)
    check = hopsight.check(hopsight.Scenario(control.ss(A, B, C, 0), AGENTS, graph, period=0.1, Q=1))
    assert check.agents["2"]["sources"] == {"0": {"hops": 2, "via": "1"}}
    assert list(check.agents["0"]["sources"]) == sources


@pytest.mark.parametrize(
    ("shape", "graph"),
    [
        ("line", nx.path_graph(4)),
        ("ring", nx.cycle_graph(4)),
        ("directed-ring", nx.cycle_graph(4, nx.DiGraph)),
        ("star", nx.star_graph(3)),
        ("complete", nx.complete_graph(4)),
    ],
)
def test_topologies(shape, graph):
    scenario = hopsight.Scenario({"A": 0.5, "Q": 1}, {name: {} for name in range(4)}, shape)
    assert set(scenario.links) == {(str(a), str(b)) for a, b in graph.to_directed().edges}


def test_set_takes_dotted_keys_and_yaml_values():
    changes = ["agents.a2.R=1e-4", "faults=[{links: all, loss: 0.3}]", "faults[0].loss=0.5", "run.steps=null"]
    scenario = hopsight.load("line3", [*changes, "network.topology=directed-ring"])
    assert scenario.agents["a2"].info.R.item() == 1e-4 and scenario.steps is None
    assert len(scenario.links) == 3 and scenario.fault_schedule.links["a3", "a1"].losses[0][0] == 0.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("run.steps", "write KEY=VALUE"),
        ("run.stesp=1", "the override run.stesp: unknown key. Did you mean 'steps'?"),
    ],
)
def test_a_mistake_in_set_is_blamed_on_it(change, words):
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.load("line3", [change])
    assert words in str(refusal.value)


def test_the_input_is_the_sum_of_its_parts_and_files_are_found_beside_the_scenario():
    Path("model").mkdir()
    np.savetxt("model/u.csv", np.arange(6))
    Path("model/s.yaml").write_text(
        "plant:\n  {A: 0.5, B: 1, Q: 1, period: 0.25,\n"
        "   input: {constant: 10, file: u.csv, sine: {amplitude: 2, hertz: 1, phase: 0.1}}}\n"
        "agents: {01: {C: 1, R: 1}}\n"
    )
    run, steps = hopsight.simulate("model/s.yaml"), np.arange(6)
    np.testing.assert_allclose(run.inputs[:, 0], 10 + steps + 2 * np.sin(np.pi / 2 * steps + 0.1))
    assert run.agents == ["01"]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("data", [False, True])
def test_the_edges_of_a_graph_keep_their_direction(kind, data):
    graph = nx.path_graph(3, create_using=kind)
    edges = graph.edges(data=True) if data else graph.edges
    scenario = hopsight.Scenario({"A": 0.5, "Q": 1}, {name: {} for name in graph}, edges)
    assert set(scenario.links) == {(str(a), str(b)) for a, b in graph.to_directed().edges()}
    assert not scenario.warnings


def test_a_list_of_pairs_goes_both_ways_unless_it_shows_directions():
    agents = {name: {} for name in range(3)}
    both_ways = hopsight.Scenario({"A": 0.5, "Q": 1}, agents, [(0, 1), (1, 2)])
    assert len(both_ways.links) == 4 and "both ways" in both_ways.warnings[0]
    assert len(hopsight.Scenario({"A": 0.5, "Q": 1}, agents, [(0, 1), (1, 0), (1, 2)]).links) == 3


def test_a_system_with_no_time_base_gets_a_warning():
    def warnings(system, **keys):
        return hopsight.Scenario(system, AGENTS, "line", period=0.1, Q=1, **keys).warnings

    assert "plant.time: the system has dt=None" in warnings(control.ss(A, B, C, 0, dt=None))[0]
    assert not warnings(control.ss(A, B, C, 0, dt=None), time="continuous")
    assert not warnings(signal.StateSpace(A, B, C, np.zeros((2, 1))))
