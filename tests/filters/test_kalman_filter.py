"""The filter alone, under any order of arrival, against a textbook filter that starts over in each step."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from hopsight.filters import kalman_updates, kernel, lane_roll
from hopsight.filters.choice import roll_for
from hopsight.filters.extended import ExtendedRoll
from hopsight.filters.kalman_updates import Covariance
from hopsight.filters.lane_roll import LaneRoll
from hopsight.filters.linear_roll import LinearRoll
from hopsight.filters.roll import Belief, Settings
from hopsight.models.blocks import Block, BlockContents, Entry
from hopsight.models.model import Model
from hopsight.models.readings import Readings
from hopsight.models.sensor import Sensor

DEPTH = 6
AGES = {"a": 0, "b": 1, "c": 3}
COMPILED = pytest.param(roll_for, marks=pytest.mark.skipif(bool(kernel.why_unused()), reason="no kernel"))
ROLLS = [COMPILED, LinearRoll, ExtendedRoll]


class Case:
    """Three sensors at ages 0, 1 and 3, whose readings can be lost, late, in part missing or wild."""

    def __init__(self, seed, steps, every=(1, 1, 1), trouble=0.0, wild=0.0, n=3, p=3, **settings):
        random = np.random.default_rng(seed)
        A = random.standard_normal((n, n))
        A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
        self.model = Model(
            A, random.standard_normal((n, 1)), np.diag(np.linspace(1, 0, n)), np.zeros(1), 1.0, ()
        )
        self.sensors = {}
        for name, period in zip(AGES, every, strict=True):
            mixing = random.standard_normal((p, p))
            self.sensors[name] = Sensor(random.standard_normal((p, n)), mixing @ mixing.T + np.eye(p), period)
        self.settings = Settings(filtered=True, lag=3, own=self.sensors["a"], **settings)
        self.inputs = 0.1 * random.standard_normal((steps, 1))
        self.fresh = [[] for _ in range(steps + DEPTH)]
        for step in range(steps):
            for name, age in AGES.items():
                y = random.standard_normal(p)
                y[0] += 50 * (random.random() < wild)
                fate = random.integers(3) if random.random() < trouble else None
                if fate == 0:
                    y[random.integers(p)] = np.nan
                if fate != 1 and step % self.sensors[name].every == 0:
                    arrival = step + (random.integers(age, DEPTH + 1) if fate == 2 else age)
                    self.fresh[arrival].append((name, step, y))

    def start(self, kind):
        n = self.model.n
        self.readings = Readings("", 1)
        self.readings.arrange({name: sensor.p for name, sensor in self.sensors.items()}, DEPTH, DEPTH)
        prior = Belief(np.ones((n, 1)), Covariance(2 * np.eye(n)[::-1]))
        self.roll = kind(self.model, self.sensors, 0, prior, self.settings)
        return self.roll

    def receive(self, steps):
        self.readings.needed_from = steps.start
        for step in steps:
            self.readings.begin(step, self.inputs[step].tobytes())
            for name, taken, y in self.fresh[step]:
                self.readings.put(Block(taken, BlockContents([Entry(name, 0, len(y))]), y.tobytes()))

    def advance(self, first, stop):
        self.receive(range(first, stop))
        rows = np.empty((stop - first, 4 * self.model.n + self.sensors["a"].p))
        self.roll.advance(range(first, stop), self.readings, rows)
        return rows

    def assert_right(self, last):
        arrived = {(name, step): y for fresh in self.fresh[: last + 1] for name, step, y in fresh}
        n, p = self.model.n, self.sensors["a"].p
        x, P = np.ones(n), 4 * np.eye(n)
        for step in range(last + 1):
            C, R, y = np.zeros((3 * p, n)), np.eye(3 * p), np.zeros(3 * p)
            for index, (name, sensor) in enumerate(self.sensors.items()):
                if (reading := arrived.get((name, step))) is not None:
                    own = np.flatnonzero(~np.isnan(reading))
                    rows = p * index + own
                    C[rows], y[rows] = sensor.C[own], reading[own]
                    R[np.ix_(rows, rows)] = sensor.R[np.ix_(own, own)]
            S, innovation = C @ P @ C.T + R, y - C @ x
            if self.settings.gate:
                np.fill_diagonal(S, np.maximum(S.diagonal(), (innovation / self.settings.gate) ** 2))
            K = np.linalg.solve(S, C @ P).T
            filtered, filtered_P = x + K @ innovation, P - K @ C @ P
            x = self.model.A @ filtered + self.model.B @ self.inputs[step]
            P = self.model.A @ filtered_P @ self.model.A.T + self.model.Q
        for ours, mean, covariance in (
            (self.roll.predicted, x, P),
            (self.roll.filtered, filtered, filtered_P),
        ):
            np.testing.assert_allclose(ours.x[:, 0], mean, atol=1e-9)
            np.testing.assert_allclose(ours.covariance.root.T @ ours.covariance.root, covariance, atol=1e-9)


@pytest.fixture
def worked_out(monkeypatch):
    """A list that grows with each update that NumPy works out, and does not look up."""
    calls, original = [], kalman_updates.Updates.work_out
    monkeypatch.setattr(
        kalman_updates.Updates, "work_out", lambda *given: calls.append(1) or original(*given)
    )
    return calls


@pytest.mark.parametrize("kind", ROLLS)
@pytest.mark.parametrize("gate", [None, 3.0])
@pytest.mark.parametrize(("trouble", "every"), [(0.006, (1, 1, 1)), (0.4, (1, 1, 1)), (0.01, (2, 1, 3))])
def test_it_is_exact_however_readings_come_and_whichever_steps_are_skipped(trouble, every, gate, kind):
    case = Case(1, 160, every, trouble, wild=0.01, gate=gate)
    roll = case.start(kind)
    for first in range(0, 160, 20):
        if first % 60 == 40:
            case.receive(range(first, first + 20))
            roll.skip(range(first, first + 20), case.readings)
        else:
            case.advance(first, first + 20)
        case.assert_right(first + 19)


@pytest.mark.parametrize("kind", ROLLS[:2])
@pytest.mark.parametrize("n", [1, 2, 4, 5, 8, 11, 23, 64])
def test_it_is_exact_at_every_size(n, kind):
    case = Case(n, 12, trouble=0.3, n=n, p=1 + n % 5)
    case.start(kind)
    case.advance(0, 12)
    case.assert_right(11)


@pytest.mark.parametrize("kind", ROLLS[:2])
@pytest.mark.parametrize("lateness", range(1, DEPTH + 1))
@pytest.mark.parametrize("ages", [{"a": 0}, {"a": 0, "b": 1}])
def test_a_late_reading_of_a_silent_sensor_counts_after_a_long_steady_state(ages, lateness, kind):
    case = Case(3, 81)
    late = next(reading for reading in case.fresh[83 - lateness] if reading[0] == "c")
    case.fresh = [[reading for reading in fresh if reading[0] in ages] for fresh in case.fresh]
    case.fresh[80].append(late)
    case.start(kind)
    case.advance(0, 81)
    case.assert_right(80)


@pytest.mark.parametrize("kind", ROLLS[:2])
def test_many_steps_give_the_very_numbers_of_single_ones_while_the_gate_fires(kind):
    case = Case(4, 200, trouble=0.01, wild=0.01, gate=5.0)
    single = case.start(kind)
    rows = np.vstack([case.advance(step, step + 1) for step in range(200)])
    at_once = case.start(kind)
    np.testing.assert_array_equal(case.advance(0, 200), rows)
    assert at_once.outliers == single.outliers != []
    case.start(ExtendedRoll)
    np.testing.assert_allclose(case.advance(0, 200), rows, atol=1e-9)


@pytest.mark.parametrize("kind", ROLLS[:2])
@pytest.mark.parametrize("every", [(1, 1, 1), (1, 5, 1), (4, 6, 3), (1, 1, 25)])
def test_a_periodic_filter_does_no_covariance_work_once_it_has_settled(every, kind, worked_out):
    case = Case(5, 300, every)
    roll = case.start(kind)
    case.advance(0, 200)
    worked_out.clear()
    rows = case.advance(200, 300)
    assert not worked_out
    np.testing.assert_array_equal(rows[roll.period :, 3:9], rows[: -roll.period, 3:9])
    case.assert_right(299)


def test_skipped_steps_cost_one_update_each(worked_out):
    case = Case(6, 60, trouble=0.5)
    roll = case.start(LinearRoll)
    case.receive(range(60))
    roll.skip(range(60), case.readings)
    assert len(worked_out) == 60 + 1  # and one correction
    case.assert_right(59)


def test_what_it_keeps_stays_bounded_under_loss():
    case = Case(8, 1500, trouble=0.03)
    roll = case.start(LinearRoll)
    roll.updates.most = 40
    for step in range(1500):
        case.advance(step, step + 1)
        assert len(roll.updates.known) <= 40
        assert len(roll.priors) <= DEPTH + 1
    assert len(case.readings.values) < 100


@pytest.mark.parametrize(("lateness", "pole"), [(0, 0.6), (1, 0.6), (1, 0.9999)])
def test_lanes_give_the_numbers_of_single_steps_however_slowly_the_filter_forgets(
    lateness, pole, monkeypatch
):
    monkeypatch.setattr(lane_roll, "_FEWEST_STEPS", 100)
    monkeypatch.setattr(lane_roll, "_LANE_STEPS", 16)
    case = Case(9, 700, trouble=0.3, n=4, p=1)
    case.model = replace(
        case.model, A=block_diag(case.model.A[:3, :3] / 2, pole), Q=np.diag([1, 0, 1, 1e-12])
    )
    if not lateness:
        case.fresh = [[reading for reading in fresh if reading[1] == k] for k, fresh in enumerate(case.fresh)]
    case.start(LinearRoll)
    rows = case.advance(0, 700)
    roll = case.start(LaneRoll)
    np.testing.assert_allclose(np.vstack([case.advance(0, 350), case.advance(350, 700)]), rows, atol=1e-9)
    assert roll._forgets == (pole < 0.9)
