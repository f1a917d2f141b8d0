"""Several hops in a step and resending, against plain filters that get just the readings that can arrive."""

import networkx as nx
import numpy as np
import pytest
from cluster import assert_same_numbers
from filterpy.kalman import KalmanFilter
from random_cases import kalman, random_scenario
from scipy.linalg import block_diag

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OBSERVER = {"P0": 3, "x0": 0.5, "estimate": "filtered"}


def with_hops(seed, hops, steps=25, **sections):
    build, graph = random_scenario(seed, steps)
    network = {"links": [f"{a} -> {b}" for a, b in graph.edges], "hops_per_step": hops}
    observer = OBSERVER | sections.pop("observer", {})
    return build(network=network, observer=observer, **sections), graph


def assert_is_plain_filter(scenario, run, name, steps, has_arrived):
    index = run.agents.index(name)
    for step in steps:
        x, P = kalman(scenario, run, step, lambda s, t: has_arrived(s, t, step), filtered=True)  # noqa: B023
        np.testing.assert_allclose(run.estimates[index, step], x, rtol=1e-7, atol=1e-8)
        np.testing.assert_allclose(run.std[index, step] ** 2, np.diag(P), rtol=1e-7, atol=1e-10)


def assert_ages(scenario, run, ages, steps):
    """`ages[source][name]` is the age at which readings arrive."""
    for name in run.agents:
        assert_is_plain_filter(
            scenario, run, name, steps, lambda s, t, k, name=name: t + ages[s].get(name, np.inf) <= k
        )


def ages_in(graph, hops):
    distances = dict(nx.all_pairs_shortest_path_length(graph))
    per_step = len(graph) if hops == "all" else hops
    return {source: {name: d // per_step for name, d in row.items()} for source, row in distances.items()}


@pytest.mark.parametrize("hops", [1, 2, 3, "all"])
@pytest.mark.parametrize("seed", range(300, 310))
def test_each_agent_equals_a_filter_on_the_readings_that_can_have_arrived(seed, hops):
    scenario, graph = with_hops(seed, hops)
    assert_ages(scenario, hopsight.simulate(scenario), ages_in(graph, hops), (0, 1, 2, 5, 24))


def test_with_all_hops_a_real_cluster_equals_a_central_filter():
    changes = {"observer.estimate": "filtered", "network.hops_per_step": "all", "observer.P0": 100}
    scenario = hopsight.load("line3", changes | {"run.steps": 200})
    run = hopsight.run(scenario)
    infos = [spec.info for spec in scenario.agents.values()]
    central = KalmanFilter(4, sum(len(info.C) for info in infos))
    central.F, central.Q, central.P = scenario.model.A, scenario.model.Q, 100 * np.eye(4)
    central.H, central.R = np.vstack([info.C for info in infos]), block_diag(*(info.R for info in infos))
    for step, y in enumerate(np.hstack(list(run.readings.values()))):
        central.update(y)
        np.testing.assert_allclose(run.estimates[:, step], np.tile(central.x.T, (3, 1)), rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(run.std[:, step] ** 2, np.tile(np.diag(central.P), (3, 1)), rtol=1e-8)
        central.predict()


def chain(names, network, steps=40, observer=(), **sections):
    """Each agent sees one state of a coupled plant."""
    n = len(names)
    plant = {"A": 0.6 * np.eye(n) + 0.3 * np.roll(np.eye(n), 1, axis=1), "Q": 1, "time": "discrete"}
    agents = {name: {"measures": f"x{index + 1}", "R": 0.5} for index, name in enumerate(names)}
    observer = OBSERVER | dict(observer)
    return hopsight.Scenario(plant, agents, network, observer=observer, run={"steps": steps}, **sections)


SHUFFLED = ["d", "a", "f", "b", "e", "c"]  # so that nothing rests on the order of names


@pytest.mark.parametrize("hops", [2, 3, "all"])
def test_a_scripted_delay_adds_to_the_age(hops):
    faults = [{"links": ["a <-> f"], "delay": 2}]
    scenario = chain(SHUFFLED, {"topology": "line", "hops_per_step": hops}, faults=faults)
    ages = ages_in(nx.path_graph(SHUFFLED), hops)
    for near, far in [(SHUFFLED[:2], SHUFFLED[2:]), (SHUFFLED[2:], SHUFFLED[:2])]:
        for source in near:
            ages[source] |= {name: ages[source][name] + 2 for name in far}
    assert_ages(scenario, hopsight.simulate(scenario), ages, (1, 4, 12, 39))


def test_after_rerouting_all_readings_still_arrive_within_their_step():
    faults = [{"links": ["a <-> f"], "down": [5]}]
    network = {"topology": "ring", "hops_per_step": "all"}
    hit, clean = (hopsight.simulate(chain(SHUFFLED, network, 120, faults=f)) for f in (faults, []))
    assert np.abs(hit.estimates - clean.estimates)[:, 6:12].max() > 0.1
    np.testing.assert_allclose(hit.estimates[:, -10:], clean.estimates[:, -10:], atol=1e-9)


def test_a_slow_sensor_holds_no_other_reading_back():
    scenario = hopsight.load(
        "ring11",
        {"network.hops_per_step": "all", "run.steps": 12} | {f"agents.a{i}.every": i for i in range(2, 9)},
    )
    estimates = hopsight.simulate(scenario).estimates
    np.testing.assert_allclose(
        estimates, np.broadcast_to(estimates[0], estimates.shape), rtol=1e-6, atol=1e-4
    )


@pytest.mark.parametrize("hops", [2, "all"])
def test_on_a_schedule_readings_cross_the_links_that_are_up(hops):
    phases = [["d <-> a", "a <-> f", "f <-> b"], ["b <-> e", "e <-> c", "c -> d"]]
    schedule = [{"steps": 2, "links": links} for links in phases]
    scenario = chain(SHUFFLED, {"schedule": schedule, "hops_per_step": hops})
    run = hopsight.simulate(scenario)

    def holders(source, taken, step):
        """Those that can use the reading in `step`."""
        holding = {source}
        for now in range(taken, step + 1):
            up = scenario.schedule[now // 2 % 2].links
            for _ in range(6 if hops == "all" else hops - (now == step)):
                holding |= {receiver for sender, receiver in up if sender in holding}
        return holding

    for name in SHUFFLED:
        assert_is_plain_filter(
            scenario, run, name, (3, 17, 18), lambda s, t, k, n=name: n in holders(s, t, k)
        )


EVERY_FAULT = [
    {"links": "all", "loss": 0.3, "during": [5, 40]},
    {"links": ["a -> f"], "delay": 2},
    {"links": ["b <-> e"], "down": [20, 50]},
    {"agent": "c", "crash": 30, "restart": 45},
    {"agent": "d", "sensor_off": [10, 25]},
]


@pytest.mark.parametrize(("hops", "resend"), [(1, True), (2, False), ("all", False), ("all", True)])
@pytest.mark.system
def test_run_equals_simulate_under_every_fault(hops, resend):
    network = {"topology": "ring", "hops_per_step": hops}
    scenario = chain(SHUFFLED, network, 130, {"resend": resend}, faults=EVERY_FAULT)
    run, simulated = hopsight.run(scenario), hopsight.simulate(scenario)
    assert_same_numbers(run, simulated)
    for name, agent in run.summary["agents"].items():
        for key in ("bytes_sent", "lost", "late", "rejected"):
            assert agent[key] == simulated.summary["agents"][name][key]
    clean = hopsight.simulate(chain(SHUFFLED, network, 130, {"resend": resend}, faults=EVERY_FAULT[1:2]))
    np.testing.assert_allclose(run.estimates[:, -1], clean.estimates[:, -1], atol=1e-6)


def test_in_real_time_readings_are_passed_on_within_their_step():
    changes = {"observer.estimate": "filtered", "network.hops_per_step": "all", "run.clock": "realtime"}
    scenario = hopsight.load("line3", changes | {"plant.period": 0.1, "run.steps": 20})
    run = hopsight.run(scenario)
    same = np.abs(run.estimates - hopsight.simulate(scenario).estimates).max(axis=2) < 1e-9
    assert same.mean(axis=1).min() > 0.5  # a busy machine makes some late


@pytest.mark.parametrize("hops", [1, "all"])
def test_with_resend_no_reading_is_lost_for_good(hops):
    network = {"topology": "line", "hops_per_step": hops}
    loss = [{"links": "all", "loss": 0.4, "during": [0, 25]}]
    clean = hopsight.simulate(chain(SHUFFLED, network))
    plain, resent = (
        hopsight.simulate(chain(SHUFFLED, network, observer={"resend": resend}, faults=loss))
        for resend in (False, True)
    )
    np.testing.assert_allclose(resent.estimates[:, 31], clean.estimates[:, 31], atol=1e-12)
    assert np.abs(plain.estimates - clean.estimates)[:, 31].max() > 1e-9


def test_with_resend_messages_stay_bounded_on_a_dead_link():
    def bytes_per_step(steps):
        faults = [{"links": ["d -> a"], "down": [0]}]  # so a never hears that d has its readings
        run = hopsight.simulate(chain(SHUFFLED, "ring", steps, {"resend": True}, faults=faults))
        return run.summary["agents"]["a"]["bytes_sent"] / steps

    assert bytes_per_step(600) < 1.3 * bytes_per_step(200)


@pytest.mark.parametrize(("loss", "most"), [(0.3, 1.29), (0.7, 2.5)])
def test_with_resend_loss_costs_what_the_delays_must(loss, most):
    def mean_variance(faults):
        changes = {"observer.resend": True, "run.steps": 3000, "plant.noise": "none", "plant.x0": 0}
        run = hopsight.simulate(hopsight.load("line3", changes | {"plant.P0": 0, "faults": faults}))
        return np.mean(run.std[:, 200:] ** 2)

    assert 1.1 < mean_variance([{"links": "all", "loss": loss}]) / mean_variance([]) <= most
