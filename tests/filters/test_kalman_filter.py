"""The filter alone, under any order of arrival, against a textbook filter that starts over in each step."""

import numpy as np
import pytest

from hopsight.filters import kalman_updates
from hopsight.filters.kalman_filter import RunningFilter
from hopsight.filters.kalman_updates import Covariance
from hopsight.filters.out_of_sequence import Belief, Settings
from hopsight.filters.plan import ArrivalPlan
from hopsight.models.model import Model
from hopsight.models.readings import make_reading
from hopsight.models.sensor import Sensor

DEPTH = 6
AGES = {"a": 0, "b": 1, "c": 3}


class Case:
    """Three sensors at ages 0, 1 and 3, whose readings can be lost, late, in part missing or wild."""

    def __init__(self, seed, steps, every=(1, 1, 1), trouble=0.0, wild=0.0, **settings):
        random = np.random.default_rng(seed)
        A = random.standard_normal((3, 3))
        A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
        self.model = Model(A, random.standard_normal((3, 1)), np.diag([1, 0.5, 0.1]), np.zeros(1), 1.0, ())
        self.sensors = {}
        for name, period in zip(AGES, every, strict=True):
            mixing = random.standard_normal((2, 2))
            self.sensors[name] = Sensor(random.standard_normal((2, 3)), mixing @ mixing.T + np.eye(2), period)
        self.settings = Settings(filtered=True, lag=3, **settings)
        self.inputs = 0.1 * random.standard_normal((steps, 1, 1))
        self.fresh = [[] for _ in range(steps + DEPTH)]
        for step in range(steps):
            for name, age in AGES.items():
                y = random.standard_normal((2, 1))
                y[0] += 50 * (random.random() < wild)
                fate = random.integers(3) if random.random() < trouble else None
                if fate == 0:
                    y[random.integers(2)] = np.nan
                if fate != 1 and step % self.sensors[name].every == 0:
                    arrival = step + (random.integers(age, DEPTH + 1) if fate == 2 else age)
                    self.fresh[arrival].append(make_reading(name, step, y))

    def filter(self):
        prior = Belief(np.ones((3, 1)), Covariance(2 * np.eye(3)))
        return RunningFilter(self.model, self.sensors, 0, prior, self.settings)

    def advance(self, running, step, **how):
        running.advance(step, self.inputs[step], self.fresh[step], DEPTH, **how)

    def assert_right(self, running, last):
        arrived = {(r.source, r.step): r for fresh in self.fresh[: last + 1] for r in fresh}
        x, P = np.ones(3), 4 * np.eye(3)
        for step in range(last + 1):
            C, R, y = np.zeros((6, 3)), np.eye(6), np.zeros(6)
            for index, (name, sensor) in enumerate(self.sensors.items()):
                if reading := arrived.get((name, step)):
                    own = np.setdiff1d([0, 1], reading.gaps) if reading.gaps else np.arange(2)
                    rows = 2 * index + own
                    C[rows], y[rows] = sensor.C[own], np.frombuffer(reading.data)[own]
                    R[np.ix_(rows, rows)] = sensor.R[np.ix_(own, own)]
            S, innovation = C @ P @ C.T + R, y - C @ x
            if self.settings.gate:
                np.fill_diagonal(S, np.maximum(S.diagonal(), (innovation / self.settings.gate) ** 2))
            K = np.linalg.solve(S, C @ P).T
            filtered, filtered_P = x + K @ innovation, P - K @ C @ P
            x = self.model.A @ filtered + self.model.B @ self.inputs[step][:, 0]
            P = self.model.A @ filtered_P @ self.model.A.T + self.model.Q
        found = (running.estimate[:, 0], running.filtered[:, 0])
        roots = (running.covariance.root, running.filtered_covariance.root)
        for ours, right in zip(
            (*found, *(U.T @ U for U in roots)), (x, filtered, P, filtered_P), strict=True
        ):
            np.testing.assert_allclose(ours, right, atol=1e-9)


@pytest.fixture
def worked_out(monkeypatch):
    """A list that grows with each update that is worked out, and not looked up."""
    calls, original = [], kalman_updates.Updates.work_out
    monkeypatch.setattr(
        kalman_updates.Updates, "work_out", lambda *given: calls.append(1) or original(*given)
    )
    return calls


@pytest.mark.parametrize("gate", [None, 3.0])
@pytest.mark.parametrize(("trouble", "every"), [(0.006, (1, 1, 1)), (0.4, (1, 1, 1)), (0.01, (2, 1, 3))])
def test_it_is_exact_however_readings_come_and_whichever_steps_are_skipped(trouble, every, gate):
    for seed in range(2):
        case = Case(seed, 200, every, trouble, wild=0.004, gate=gate)
        running, was_steady = case.filter(), False
        for step in range(200):
            case.advance(running, step, lazily=seed == 1 and step % 40 > 19 and step % 40 != 39)
            was_steady |= running.is_steady
            if step % 20 == 19:
                case.assert_right(running, step)
        assert was_steady == (trouble < 0.01)


@pytest.mark.parametrize("lateness", range(1, DEPTH + 1))
@pytest.mark.parametrize("ages", [{"a": 0}, {"a": 0, "b": 1}])
def test_a_late_reading_of_a_silent_sensor_counts_after_a_long_steady_state(ages, lateness):
    case = Case(3, 81)
    late = next(r for r in case.fresh[83 - lateness] if r.source == "c")
    case.fresh = [[r for r in fresh if r.source in ages] for fresh in case.fresh]
    case.fresh[80].append(late)
    running = case.filter()
    for step in range(80):
        case.advance(running, step)
    assert running.is_steady
    case.advance(running, 80)
    case.assert_right(running, 80)


def test_a_batch_gives_the_very_numbers_of_single_steps_while_the_gate_fires_in_it():
    case = Case(4, 260, wild=0.004, gate=5.0)
    single, batched = case.filter(), case.filter()
    first = 0
    while not single.is_steady:
        case.advance(single, first)
        case.advance(batched, first)
        first += 1
    arrivals = [b"".join(reading.data for reading in fresh) for fresh in case.fresh[first:260]]
    parts = list(batched.repeat(first, list(case.inputs[first:]), arrivals, DEPTH))
    rows = []
    for step in range(first, 260):
        case.advance(single, step)
        rows.append(np.hstack([single.estimate.T, single.filtered.T]))
    assert len(parts) > 2 and max(len(part.predicted) for part in parts) > 20
    np.testing.assert_array_equal(np.vstack([np.hstack(part[:2]) for part in parts]), np.vstack(rows))
    case.assert_right(batched, 259)


@pytest.mark.parametrize("every", [(1, 5, 1), (4, 6, 3), (1, 1, 25)])
def test_a_periodic_filter_does_no_covariance_work_once_it_has_settled(every, worked_out):
    case = Case(5, 300, every)
    running = case.filter()
    for step in range(300):
        if step == 200:
            worked_out.clear()
        case.advance(running, step)
    assert not worked_out
    case.assert_right(running, 299)


def test_skipped_steps_cost_one_update_each(worked_out):
    case = Case(6, 60, trouble=0.5)
    running = case.filter()
    for step in range(60):
        case.advance(running, step, lazily=step < 59)
    assert len(worked_out) == 60 + 1  # and one correction
    case.assert_right(running, 59)


def test_the_gains_of_the_start_can_be_ready_before_it(worked_out):
    case = Case(7, 60)
    running = case.filter()
    running.get_ready(ArrivalPlan(case.sensors, {name: (age,) for name, age in AGES.items()}))
    worked_out.clear()
    for step in range(60):
        case.advance(running, step)
        if step in (2, 9, 59):
            case.assert_right(running, step)
    assert not worked_out
    assert running.is_steady


def test_what_it_keeps_stays_bounded_under_loss():
    case = Case(8, 3000, trouble=0.03)
    running = case.filter()
    running.exact.updates.most = 40
    for step in range(3000):
        case.advance(running, step)
        assert len(running.exact.updates.known) <= 40
        assert len(running.exact.slots) <= DEPTH + 1
