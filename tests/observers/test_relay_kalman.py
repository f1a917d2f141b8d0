"""`relay-kalman` against a plain Kalman filter that is given just the readings that can have arrived."""

from contextlib import closing

import networkx as nx
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from random_cases import kalman, random_scenario

import hopsight
from hopsight.analysis.verification import verify
from hopsight.simulation.engine import Simulation


def assert_exact(scenario, run, arrival, steps):
    """`arrival(source, agent, taken)` is the step in which the agent gets that reading."""
    for index, agent in enumerate(run.agents):
        for step in steps:
            x, P = kalman(scenario, run, step, lambda source, taken: arrival(source, agent, taken) < step)  # noqa: B023
            np.testing.assert_allclose(run.estimates[index, step], x, rtol=1e-8, atol=1e-8)
            np.testing.assert_allclose(run.std[index, step] ** 2, np.diag(P), rtol=1e-7, atol=1e-10)


def by_shortest_paths(graph, most=np.inf):
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    return lambda source, agent, taken: (
        taken + (d if (d := hops[source].get(agent, np.inf)) <= most else np.inf)
    )


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_conditional_mean_at_every_step(seed):
    build, graph = random_scenario(seed, steps=25)
    assert_exact(build(), hopsight.simulate(build()), by_shortest_paths(graph), range(25))


@pytest.mark.parametrize("seed", range(20, 25))
def test_it_stays_exact_through_settled_gains_and_a_gap(seed):
    build, graph = random_scenario(seed, steps=330)
    sensing = [name for name, spec in build().agents.items() if spec.info.sensor.p]
    scenario = build(faults=[{"agent": sensing[0], "sensor_off": [300, 303]}])
    steps = (299, 301, 302, 304, 306, 329)
    assert_exact(scenario, hopsight.simulate(scenario), by_shortest_paths(graph), steps)


@pytest.mark.parametrize("seed", range(30, 34))
def test_it_takes_the_rest_of_a_reading_that_has_a_gap(seed):
    build, graph = random_scenario(seed, steps=20)
    readings = np.hstack(list(hopsight.simulate(build()).readings.values()))
    readings[np.random.default_rng(seed).random(readings.shape) < 0.3] = np.nan
    scenario = build(source={"type": "replay", "readings": readings})
    assert_exact(scenario, hopsight.simulate(scenario), by_shortest_paths(graph), range(20))


@pytest.mark.parametrize("most", [0, 1, 2])
def test_max_hops_limits_the_sources(most):
    for seed in range(40, 44):
        build, graph = random_scenario(seed, steps=12)
        scenario = build(observer={"P0": 3, "max_hops": most})
        assert_exact(scenario, hopsight.simulate(scenario), by_shortest_paths(graph, most), [5, 11])


@pytest.mark.parametrize("seed", range(50, 56))
def test_on_a_schedule_each_reading_takes_the_earliest_journey(seed):
    build, graph = random_scenario(seed, steps=40)
    random, plain = np.random.default_rng(seed), build()
    phases = [
        (int(random.integers(1, 4)), [e for e in graph.edges if random.random() < 0.5]) for _ in range(3)
    ]
    up = [links for steps, links in phases for _ in range(steps)]

    def arrival(source, agent, taken):
        holding, step = {source}, taken
        while agent not in holding and step < 40:
            holding |= {b for a, b in up[step % len(up)] if a in holding}
            step += 1
        return step

    schedule = [{"steps": steps, "links": [f"{a} -> {b}" for a, b in links]} for steps, links in phases]
    agents = {
        name: {"C": s.info.C, "R": s.info.R} if s.info.sensor.p else {} for name, s in plain.agents.items()
    }
    plant = {"time": "discrete", "A": plain.model.A, "B": plain.model.B, "Q": plain.model.Q}
    scenario = hopsight.Scenario(plant, agents, {"schedule": schedule}, observer={"P0": 3}, run={"steps": 40})
    assert_exact(scenario, hopsight.simulate(scenario), arrival, [7, 22, 39])


def test_a_late_reading_counts_for_the_step_at_which_it_was_taken():
    changes = {"faults": [{"links": ["a2 -> a3"], "delay": 2}], "run.steps": 60}
    scenario = hopsight.load("line3", changes)

    def arrival(source, agent, taken):
        return taken + abs(int(source[1]) - int(agent[1])) + 2 * (agent == "a3" and source != "a3")

    run = hopsight.simulate(scenario)
    assert_exact(scenario, run, arrival, range(0, 60, 3))
    assert [agent["late"] for agent in run.summary["agents"].values()] == [0, 0, 57]
    assert [agent["lost"] for agent in run.summary["agents"].values()] == [0, 0, 0]


def test_an_ignored_agent_still_relays():
    changes = {"agents.a1.ignore": ["a2"], "run.steps": 20}

    def arrival(source, agent, taken):
        return np.inf if (source, agent) == ("a2", "a1") else taken + abs(int(source[1]) - int(agent[1]))

    scenario = hopsight.load("line3", changes | {"plant.A": np.diag([0.9, 0.8, 0.7, 1.01])})
    run = hopsight.simulate(scenario)
    assert_exact(scenario, run, arrival, range(20))
    assert run.summary["agents"]["a1"]["sources"] == {"a3": {"hops": 2, "via": "a2"}}


@pytest.mark.parametrize("changes", [{}, {"observer.estimate": "filtered", "network.hops_per_step": "all"}])
def test_taking_steps_in_batches_changes_no_bit(changes):
    def rows(take):
        verified = verify(hopsight.load("line3", changes | {"run.steps": 300}))
        with closing(Simulation(verified, lambda *told: None)) as simulation:
            while not simulation.plant.finished:
                take(simulation)
                while simulation.work_out():
                    pass
            return [runner.take_rows() for runner in simulation.runners.values()]

    assert rows(Simulation.steps) == rows(Simulation.step)


def test_one_agent_alone_is_filterpy():
    A, C, Q = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]]), np.diag([0.01, 0.1])
    agents = {"only": {"C": C, "R": 0.5}}
    run = hopsight.simulate(
        hopsight.Scenario({"A": A, "Q": Q}, agents, observer={"P0": 4}, run={"steps": 300})
    )
    other = KalmanFilter(2, 1)
    other.F, other.H, other.Q, other.R, other.P = A, C, Q, np.array([[0.5]]), 4 * np.eye(2)
    for estimate, y in zip(run.estimates[0], run.readings["only"], strict=True):
        np.testing.assert_allclose(estimate, other.x[:, 0], atol=1e-9)
        other.update(y)
        other.predict()


def test_within_takes_the_fewest_hops_that_come_near_the_limit():
    def first_agent(**observer):
        changes = {f"observer.{key}": value for key, value in observer.items()}
        return hopsight.check(hopsight.load("ring11", changes)).agents["a1"]

    near = first_agent(within=1.3)
    hops = max(route["hops"] for route in near["sources"].values())
    assert hops < 5
    assert near["predicted_mse"] <= 1.3 * near["limit_mse"] < first_agent(max_hops=hops - 1)["predicted_mse"]


@pytest.mark.parametrize("seed", range(60, 80))
def test_every_route_is_a_shortest_path(seed):
    build, graph = random_scenario(seed)
    scenario, hops = build(), dict(nx.all_pairs_shortest_path_length(graph))
    for agent, facts in hopsight.check(scenario).agents.items():
        sensing = {name for name in nx.ancestors(graph, agent) if scenario.agents[name].info.sensor.p}
        assert facts["sources"].keys() == sensing
        for source, route in facts["sources"].items():
            assert graph.has_edge(route["via"], agent)
            assert route["hops"] == hops[source][agent] == hops[source][route["via"]] + 1
