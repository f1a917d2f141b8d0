"""Time in a log: which row a step takes, units, clocks that wrap or leap, and several logs together."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from replaying import UNIX, cart, only_warning, readings, replay, room, table

import hopsight

COUNT = np.arange(60)


def test_a_step_takes_the_nearest_row_of_a_fast_log():
    times = np.arange(1500) / 100
    scenario = cart(replay(table("time,gps", times, 10 * times)), period=0.1)
    assert_allclose(readings(scenario)[:150], np.arange(150))
    assert "The nearest in time counts" in only_warning(scenario)


@pytest.mark.parametrize("start", [0, UNIX])
def test_the_first_of_equally_near_rows_counts(start):
    times = [start] + [f"{start + 0.1 * step + side:.3f}" for step in range(1, 40) for side in (-0.02, 0.02)]
    scenario = room(replay(table("time,a", times, [0] + 39 * [1, 2])), period=0.1)
    assert_array_equal(readings(scenario), [0] + 39 * [1])


def test_a_gap_in_the_nearest_row_gives_way_to_the_next_nearest():
    assert_array_equal(readings(room(replay("time,a\n0,1\n0.6,2\n1,\n1.2,3\n"))), [1, 3])


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("title", ["time", "%time", "timestamp", "#timestamp"])
def test_a_unix_time_shows_its_unit(title, per_second):
    scenario = room(replay(table(f"{title},a", (UNIX + np.array([0, 1, 3])) * per_second, [1, 2, 3])))
    assert_array_equal(readings(scenario), [1, 2, nan, 3])
    assert scenario.recordings[0]["start"] == "2023-11-14 22:13:20 UTC" and not scenario.warnings


@pytest.mark.parametrize(
    ("title", "meaning", "second"),
    [
        ("millis", "time", 1000),
        ("TimeUS", "time", 10**6),
        ("Zeit [min]", "time", 1 / 60),
        ("uptime_ms", "time", 1000),
        ("ticks", "time (us)", 10**6),
        ("clock (ms)", "time_s", 1),
    ],
)
def test_a_renamed_time_has_the_unit_of_either_name(title, meaning, second):
    source = replay(table(f"{title},a", np.array([5, 6, 8]) * second, [1, 2, 3]), rename={title: meaning})
    assert_array_equal(readings(room(source)), [1, 2, nan, 3])


def test_seconds_and_nanoseconds_in_two_columns():
    text = table("stamp.sec,stamp.nanosec,a", UNIX + COUNT // 4, COUNT % 4 * 250_000_000, COUNT)
    scenario = room(replay(text, rename={"stamp.sec": "time", "stamp.nanosec": "nanosec"}), period=0.25)
    assert_array_equal(readings(scenario), COUNT)


def test_a_clock_that_wraps_during_a_dropout():
    steps = np.r_[0:20, 50:70]
    scenario = room(replay(table("time (us),a", (steps - 30) * 10**6 % 2**32, steps)))
    assert_array_equal(readings(scenario)[steps], steps)
    assert "line 22: the time leaps forward by 31 s" in only_warning(scenario)


def test_a_wrong_unit_gets_the_advice_that_fits():
    scenario = room(replay("time,a\n5000,1\n6000,2\n7000,3\n"))
    assert "If they are milliseconds, add 'rename: {time: time (ms)}'" in only_warning(scenario)
    with pytest.raises(
        hopsight.Refused, match=r"If they are microseconds, add 'rename: \{time: time \(us\)\}'"
    ):
        room(replay("time,a\n5000000,1\n6000000,2\n7000000,3\n"))


WRAPS = {
    "micros": ("time (us)", (2**32 - 30 * 10**6 + COUNT * 10**6) % 2**32),
    "signed": ("time (us)", (2**32 - 30 * 10**6 + COUNT * 10**6) % 2**32 - 2**31),
    "millis": ("time (ms)", (2**32 - 20_300 + COUNT * 1000) % 2**32),
    "16 bits": ("time_ms", (40_000 + COUNT * 1000) % 2**16),
    "micros as seconds": ("time", (4280 + COUNT) % (2**32 / 1e6)),
    "seconds of the day": ("time", (86_380 + COUNT) % 86_400),
    "seconds of the week": ("time", (604_790 + COUNT) % 604_800),
}


@pytest.mark.parametrize("clock", WRAPS)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_a_clock_that_wraps_is_counted_on(clock, order):
    title, ticks = WRAPS[clock]
    scenario = room(replay(table(f"{title},a", ticks[::order], COUNT[::order])))
    assert_array_equal(readings(scenario), COUNT)
    assert "wraps after" in scenario.recordings[0]["columns"][title] and not scenario.warnings


@pytest.mark.parametrize(("bits", "title", "ticks"), [(32, "time (us)", 60 * 10**6), (16, "time (ms)", 1000)])
def test_a_clock_that_wraps_several_times(bits, title, ticks):
    steps = np.arange(300)
    period = 60 if bits == 32 else 1
    scenario = room(replay(table(f"{title},a", (777 + steps * ticks) % 2**bits, steps)), period=period)
    assert_array_equal(readings(scenario), steps)


def test_a_counter_of_steps_that_wraps_several_times():
    steps = np.arange(700)
    assert_array_equal(readings(room(replay(table("step,a", steps % 256, steps)))), steps)


@pytest.mark.parametrize("by_agent", [False, True], ids=["mixed", "one after the other"])
def test_a_wrap_in_a_long_table_where_one_agent_begins_after_it(by_agent):
    rows = [(name, step) for step in COUNT for name in "ab" if name == "a" or step > 40]
    names, steps = zip(*(sorted(rows) if by_agent else rows), strict=True)
    ticks = (2**32 - 30_000 + 1000 * np.array(steps)) % 2**32
    values = readings(room(replay(table("agent,time (ms),temp", names, ticks, steps)), "ab"))
    assert_array_equal(values.T, [COUNT, np.where(COUNT > 40, COUNT, nan)])


def test_agents_one_after_the_other_are_no_wrap_and_no_leap():
    ticks = np.arange(0, 65_500, 100)
    text = table("agent,time (ms),temp", np.repeat(["a", "b"], 655), np.tile(ticks, 2), np.tile(ticks, 2))
    scenario = room(replay(text), "ab", period=0.1)
    assert_array_equal(readings(scenario).T, [ticks, ticks])
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("start", "leap", "words"),
    [
        (0, 3600, "forward by 3,601 s"),
        (0, 15, "forward by 16 s"),
        (UNIX, -3600, "back by 3,599 s"),
        (0, -10, "back by 9 s"),
    ],
)
def test_a_leap_is_named_by_its_line(start, leap, words):
    scenario = room(replay(table("time,a", start + COUNT + leap * (COUNT >= 30), COUNT)))
    leaps = [warning for warning in scenario.warnings if "leaps" in warning]
    assert len(leaps) == 1 and f"log.csv, line 32: the time leaps {words}" in leaps[0]


def test_the_rows_after_a_reset_are_not_mixed_with_those_before():
    times = [*(COUNT[:20] + 0.2), *COUNT[:30]]
    scenario = room(replay(table("time,a", times, 20 * [1] + 30 * [2])))
    assert_array_equal(readings(scenario), 20 * [1] + 10 * [2])


def test_one_agent_s_reset_in_a_long_table_is_named():
    times = np.column_stack([COUNT, COUNT % 40]).ravel()
    scenario = room(replay(table("agent,time,temp", 60 * ["a", "b"], times, times)), "ab")
    assert "line 83: the time leaps back by 39 s" in scenario.warnings[0]


def test_a_leap_too_large_to_run_names_both_lines():
    with pytest.raises(hopsight.Refused, match=r"line 4, column 'time': the leap from '13' in line 3 to"):
        room(replay(table("time,a", [12, 13, UNIX, UNIX + 1, UNIX + 2], range(5))))


@pytest.mark.parametrize(
    "order",
    [np.random.default_rng(0).permutation(60), COUNT[::-1], COUNT ^ 1],
    ids=["shuffled", "reversed", "swapped"],
)
def test_a_log_that_is_merely_unsorted_needs_no_warning(order):
    scenario = room(replay(table("time,a", order, order)))
    assert_array_equal(readings(scenario), COUNT)
    assert not scenario.warnings


def two_logs(first, second, **keys):
    """Each is its times, and the keys are given to both. The cart is at the time since the earlier start."""
    logs = [
        replay(table(f"time,{name}", times, COUNT[: len(times)]), f"{name}.csv", **keys)
        for name, times in (("a", first), ("b", second))
    ]
    return cart(logs[0], {"a": {}, "b": {"source": logs[1]}})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_loggers_with_unix_times_agree_on_the_cart():
    early, late = np.arange(600) / 10, np.arange(30, 600) / 10
    own = replay(table("time,b", np.round(UNIX + late, 1), late), "b.csv")
    main = replay(table("time,a", np.round(UNIX + early, 1), early))
    scenario = cart(main, {"a": {}, "b": {"source": own}}, period=0.1)
    assert not scenario.warnings
    assert_allclose(hopsight.simulate(scenario).estimates[:, 300], [[30, 1], [30, 1]], atol=1e-6)


@pytest.mark.parametrize(
    "later",
    [
        (UNIX + COUNT[3:10]) * 1000,
        [f"2023-11-14 22:13:{20 + second}" for second in range(3, 10)],
        [f"2023-11-14T23:13:{20 + second}+01:00" for second in range(3, 10)],
        [f"14.11.2023 22:13:{20 + second}" for second in range(3, 10)],
    ],
)
def test_absolute_times_share_a_clock_however_they_are_written(later):
    expected = [nan, nan, nan, *range(7)]
    assert_array_equal(readings(two_logs(UNIX + COUNT[:10], later), "b"), expected)
    assert_array_equal(readings(two_logs(later, UNIX + COUNT[:10])), expected)


def test_origin_overrules_the_default():
    assert readings(two_logs(UNIX + COUNT, UNIX + COUNT[3:], origin="own"), "b")[0] == 0
    shared = two_logs(100 + COUNT, 100 + COUNT[3:], origin="shared")
    assert_array_equal(readings(shared, "b")[:5], [nan, nan, nan, 0, 1])
    assert not shared.warnings


def test_a_log_that_alone_says_shared_takes_the_clock_of_the_others():
    own = replay("time,b\n103,7\n", "b.csv", origin="shared")
    scenario = cart(replay(table("time,a", 100 + COUNT, COUNT)), {"a": {}, "b": {"source": own}})
    assert_array_equal(readings(scenario, "b"), [nan, nan, nan, 7])


def test_loggers_that_count_their_own_steps_beside_the_time():
    def load(**keys):
        own = replay(table("step,time,b", COUNT[:9], UNIX + COUNT[3:12], COUNT[:9]), "b.csv", **keys)
        main = replay(table("step,time,a", COUNT, UNIX + COUNT, COUNT), **keys)
        return cart(main, {"a": {}, "b": {"source": own}})

    assert "add 'origin: shared'" in load().warnings[-1]
    assert_array_equal(readings(load(origin="shared"), "b")[:5], [nan, nan, nan, 0, 1])


def test_logs_half_a_period_apart_lose_no_row_to_rounding():
    times = [f"{UNIX + 0.05 + 0.1 * step:.2f}" for step in COUNT]
    own = replay(table("time,b", times, COUNT), "b.csv")
    main = replay(table("time,a", np.round(UNIX + COUNT / 10, 1), COUNT))
    assert_array_equal(readings(cart(main, {"a": {}, "b": {"source": own}}, period=0.1), "b")[1:], COUNT)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (COUNT, COUNT[3:], "give both 'origin: shared'"),
        (UNIX + COUNT, COUNT, "step 0 is at 0 s in"),
        (UNIX + COUNT, UNIX + 3600 + COUNT, "They do not overlap"),
        (UNIX + COUNT[:10], UNIX + COUNT, "the run ends with plant.source after 10 steps"),
    ],
)
def test_doubts_about_two_logs(first, second, words):
    assert words in two_logs(first, second).warnings[0]


def test_logs_that_are_months_apart_are_refused_with_the_key():
    with pytest.raises(hopsight.Refused, match=r"agents\.b\.source\.origin: .*b\.csv.*add 'origin: own'"):
        two_logs(UNIX + COUNT, UNIX + 10**7 + COUNT)


def test_steps_that_begin_far_from_zero_count_from_the_first_row():
    scenario = room(replay("step,a\n5000000,1\n5000002,2\n"))
    assert_array_equal(readings(scenario), [1, nan, 2])
    assert "counted from the first row" in only_warning(scenario)
    assert_array_equal(readings(room(replay("step,a\n2,1\n"))), [nan, nan, 1])
    assert_array_equal(readings(room(replay("step,a\n2,1\n", origin="own"))), [1])


def slow(steps, every):
    source = replay(table("step,gps,odo", COUNT, np.where(np.isin(COUNT, steps), COUNT, nan), COUNT))
    return cart(source, {"gps": {"every": every}, "odo": {}})


@pytest.mark.parametrize(
    ("recorded", "every", "used", "words"),
    [
        (COUNT[::10], 10, COUNT[::10], None),
        ([0, 10, 40], 10, [0, 10, 40], None),
        (COUNT[::10], None, COUNT[::10], "Say so with 'every: 10'"),
        (COUNT[3::10], 10, COUNT[3::10], "6 of its 6 recorded readings are off the steps 0, 10, 20"),
        ([0, 11, 19, 30], 10, [0, 11, 19, 30], "first in step 11"),
        (COUNT[::4], 10, COUNT[::4], "set 'every: 4'"),
        (COUNT, 10, COUNT[::10], "54 of its 60 recorded readings are left out, first in step 1"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_slow_sensor_s_readings_are_never_moved_or_lost_in_silence(recorded, every, used, words):
    scenario = slow(recorded, every)
    assert words in only_warning(scenario) if words else not scenario.warnings
    stored = hopsight.simulate(scenario).to_frame()["gps"].dropna()
    assert stored.index.tolist() == stored.tolist() == list(used)


def test_a_slow_sensor_s_own_log_is_not_taken_for_a_wrong_unit():
    scenario = cart(replay(table("time,gps", COUNT, COUNT)), {"gps": {"every": 100}}, period=0.01)
    assert not scenario.warnings and scenario.recordings[0]["gaps"] == {"gps": 0}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_slow_sensor_s_own_log_lasts_through_its_planned_silence():
    own = replay(table("step,b", COUNT[::10], COUNT[::10]), "b.csv")
    scenario = cart(replay(table("a", COUNT)), {"a": {}, "b": {"source": own, "every": 10}})
    assert_array_equal(readings(scenario, "b")[50:], [50, *9 * [nan]])
