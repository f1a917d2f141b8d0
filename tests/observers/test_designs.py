"""Each method's own keys, and what it refuses."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import hopsight
from hopsight.analysis.verification import verify
from hopsight.maths.delay_gain import delay_radius

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line3(method, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return hopsight.load("line3", {"observer.method": method} | changes)


def on_a_line(A, sensors, method, **observer):
    agents = {f"a{index + 1}": {"C": C, "R": 0.1} if C else {} for index, C in enumerate(sensors)}
    plant = {"A": np.array(A, float), "Q": 1, "time": "discrete"}
    return hopsight.Scenario(plant, agents, "line", observer={"method": method} | observer)


def two_hops_away(mode, method):
    return on_a_line([[mode]], [None, None, [1]], method)


def test_fusion_stable_holds_a_mode_of_1_3_two_hops_away():
    verified = verify(two_hops_away(1.3, "fusion-stable"))
    gain = verified.agents["a1"].observer.steady_gains()[0].item()
    assert gain == pytest.approx(0.326, abs=2e-3)
    # The error obeys z³ − 1.3 z² + gain = 0.
    assert np.abs(np.roots([1, -1.3, 0, gain])).max() == pytest.approx(0.867, abs=5e-3)
    assert delay_radius(np.array([[1.3]]), np.eye(1), np.array([[0.326]]), 2) == pytest.approx(
        0.867, abs=1e-3
    )
    assert hopsight.check(line3("fusion-stable")).decay < 1


@pytest.mark.parametrize(
    ("mode", "method", "cause"),
    [
        (1.6, "fusion-stable", "no constant gain can stabilise one of 1.5"),
        (1.3, "fusion-optimal", "diverges"),
    ],
)
def test_what_fusion_cannot_hold_relay_kalman_can(mode, method, cause):
    with pytest.raises(hopsight.Refused, match=f"(?s){cause}.*relay-kalman works here"):
        hopsight.check(two_hops_away(mode, method))
    P = solve_discrete_are(mode, 1, 1, 0.1).item()
    agent = hopsight.check(two_hops_away(mode, "relay-kalman")).agents["a1"]
    assert agent["predicted_mse"] == pytest.approx(mode**2 * (mode**2 * P + 1) + 1)


@pytest.mark.parametrize("method", ["subspace-poles", "subspace-lq", "fusion-stable", "fusion-optimal"])
def test_a_hop_may_add_nothing_while_a_later_one_does(method):
    scenario = on_a_line(np.diag([0.5, 1.02]), [[1, 0], [1, 0], [0, 1]], method)
    assert hopsight.check(scenario).agents["a1"]["hop_dimensions"] == [1, 0, 1]


def test_a_hop_need_not_lie_in_the_span_of_the_neighbour_s():
    scenario = on_a_line(0.9 * np.eye(2), [[1, 0], [1, 1]], "subspace-poles", rate=0.3)
    assert hopsight.check(scenario).decay <= 0.3


@pytest.mark.parametrize("method", ["subspace-lq", "fusion-stable"])
def test_stop_detectable_leaves_stable_modes_alone(method):
    check = hopsight.check(line3(method, observer__stop="detectable"))
    assert [agent["hop_dimensions"] for agent in check.agents.values()] == [[1, 2, 1], [2, 2], [1]]


def test_tolerance_treats_a_weak_coupling_as_none():
    strained, relaxed = (
        hopsight.check(hopsight.load("weak_coupling", {"observer.tolerance": tolerance})).agents["a1"]
        for tolerance in (1e-9, 0.01)
    )
    assert (strained["hop_dimensions"], relaxed["hop_dimensions"]) == ([2], [1, 1])
    assert strained["predicted_mse"] > 1000 * relaxed["predicted_mse"]


@pytest.mark.parametrize("rate", [0.2, 0.6])
def test_every_pole_is_within_the_rate(rate):
    assert hopsight.check(line3("subspace-poles", observer__rate=rate)).decay <= rate


@pytest.mark.parametrize("poles", [[0.5, 0.5], ["0.3+0.4i", "0.3-0.4i"]])
def test_poles_may_be_repeated_or_complex(poles):
    scenario = line3("subspace-poles", observer__rate=0.1, observer__poles={"a2": [poles, [0.1, 0.2]]})
    assert hopsight.check(scenario).decay == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("beta", [0.3, 0.9])
def test_fixed_information_decays_at_least_as_fast_as_the_root_of_beta(beta):
    assert hopsight.check(line3("fixed-information", observer__beta=beta)).decay <= np.sqrt(beta)


def test_fixed_information_takes_a_singular_plant_and_one_way_links():
    A = np.diag([0.0, 1e-9, 1.1])
    agents = {name: {"C": [1, index, index == 2], "R": 1} for index, name in enumerate("abc")}
    for agent in agents.values():
        agent["C"] = np.array(agent["C"], float)
    observer = {"method": "fixed-information"}
    check = hopsight.check(hopsight.Scenario({"A": A, "Q": 1}, agents, "directed-ring", observer=observer))
    assert check.decay <= np.sqrt(0.7)


@pytest.mark.parametrize("method", ["relay-kalman", "fusion-optimal", "subspace-lq"])
def test_an_ignored_agent_s_readings_move_nothing(method):
    def estimates(offset):
        readings = np.random.default_rng(0).standard_normal((30, 3)) + np.array([0, offset, 0])
        plant = {"A": np.diag([0.5, 0.6]), "Q": 1, "source": {"type": "replay", "readings": readings}}
        agents = {
            "a": {"C": [1, 0], "R": 1, "ignore": ["liar"]},
            "liar": {"C": [0, 1], "R": 1},
            "c": {"C": [0, 1], "R": 1},
        }
        links = ["a <-> liar", "a <-> c"]
        return hopsight.simulate(
            hopsight.Scenario(plant, agents, links, observer={"method": method})
        ).estimates

    honest, lying = estimates(0), estimates(100)
    np.testing.assert_allclose(honest[0], lying[0], atol=1e-9)
    assert np.abs(honest[0, :, 1]).max() > 0 and np.abs(honest[1] - lying[1]).max() > 1


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("line3", {"observer.method": "switching"}, "for continuous plants"),
        ("oscillators", {"observer.method": "switching"}, "needs two-way links"),
        ("switching6", {"observer.method": "switching-hinf"}, "entry 1 of the schedule is not"),
        ("switching6", {"observer.method": "subspace-lq"}, "follows a schedule"),
        ("weak_coupling", {"observer.method": "switching", "plant.A": [[1, 0], [0, 1]]}, "a mode that grows"),
        ("line3", {"observer.method": "consensus-kalman", "agents.a3.ignore": ["a1"]}, "is to ignore a1"),
        (
            "line3",
            {"observer.method": "subspace-poles", "observer.poles": {"a1": [[0.5]]}},
            "one list per hop",
        ),
        ("line3", {"observer.max_hops": 1}, "a1 needs more than observer.max_hops allows"),
    ],
)
def test_a_method_that_does_not_apply_names_the_cause(name, changes, cause):
    with pytest.raises(hopsight.Refused, match=cause):
        hopsight.check(hopsight.load(name, changes))


def test_gains_that_rounding_would_undo_are_refused():
    A = np.diag(np.linspace(0.97, 0.99, 24))
    with pytest.raises(hopsight.Refused, match="too ill-conditioned to trust"):
        hopsight.check(on_a_line(A, [[1] * 24], "subspace-poles", rate=0.1))


def test_an_agent_that_cannot_estimate_is_told_what_would_help():
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.check(line3("relay-kalman", network__links=["a1 <-> a2", "a2 -> a3"]))
    assert all(words in str(refusal.value) for words in ("a1 cannot estimate", "1.015", "in x4", "a3 -> a1"))
    assert "a3 cannot" not in str(refusal.value)
