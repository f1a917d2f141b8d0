"""What happens to a deployment that is left running, with real processes on hosts of their own."""

import json
import signal
import sys
import time

import numpy as np
import pytest
import steered_rig
from cluster import until
from deployed_loop import HOSTS, NODES, PERIOD, DeployedLoop, first_step, is_steered
from lab import do

pytestmark = pytest.mark.system

HEALING_SECONDS = 5
OUTAGE_SECONDS = 4  # beyond every time limit of the loop's scenario
BACKOFF_SECONDS = 13.5  # after which TCP's next try would be 12 s away
ATTENDED = {"run.unattended": False, "run.stall_seconds": 5, "run.wait_seconds": 60}


def start_all(loop, names=tuple(HOSTS)):
    loop.start_rig()
    assert loop.seconds_until_steered(loop.start(*names)) < HEALING_SECONDS
    if "collect" in names:
        loop.await_rows()


def stop_collector(loop):
    """Returns its folders."""
    loop.await_rows()
    assert loop.kill("collect", how=signal.SIGTERM) == [130]
    return loop.runs()


def rows_between(loop, run, since, end):
    steps = [step["step"] for step in loop.rig_steps(since) if step["time"] < end]
    return np.array(steps) - loop.shift(run) - first_step(run)


@pytest.mark.parametrize("counter", [True, False])
def test_the_plant_server_s_host_loses_power(lab, counter):
    with DeployedLoop(lab, counter=counter) as loop:
        start_all(loop)
        loop.power_off("plant")
        away = time.monotonic()
        time.sleep(OUTAGE_SECONDS)
        back = loop.power_on("plant")
        assert loop.seconds_until_steered(back) < HEALING_SECONDS
        (run,) = stop_collector(loop)
        shift = loop.assert_rows_are_true(run)
        assert shift == 0 if counter else first_step(run) < 20
        # Meanwhile a1 went on, and a3's own sensor, two hops away, still told it of x3.
        meanwhile = rows_between(loop, run, away + 2, back)
        assert np.isnan(run.readings["a1"][meanwhile]).all()
        assert np.isfinite(run.estimates[:, meanwhile]).all()
        unaided = steered_rig.DISTURBANCE / np.sqrt(1 - 0.8**2)
        assert np.median(run.std[0, meanwhile, 2]) < 0.97 * unaided
        assert "assuming that the input stays at" in loop.processes["a1"].output
        assert "joining anew" not in loop.processes["a1"].output


def test_stopping_one_process_ends_no_other(lab):
    with DeployedLoop(lab) as loop:
        start_all(loop)
        assert loop.kill("plant", "collect", how=signal.SIGTERM) == [130, 130]
        loop.processes["a2"].wait_for_text("assuming that the input stays at 0\n")
        time.sleep(OUTAGE_SECONDS)
        assert [step["reply"] for step in loop.rig_steps() if step["reply"] is not None][
            -1
        ] == steered_rig.SAFE
        assert loop.running() == set(NODES)
        assert loop.seconds_until_steered(loop.start("plant")) < HEALING_SECONDS


def test_a_run_with_an_end_completes_though_a_node_and_the_plant_server_are_away(lab):
    with DeployedLoop(lab, {"run.steps": 1_150}) as loop:
        loop.start(*HOSTS)
        loop.start_rig(first=1_050)
        loop.await_rows()
        loop.power_off("a3", "plant")
        assert [loop.processes[name].finish(30) for name in ("a1", "a2", "collect")] == [0, 0, 0]
        (run,) = loop.runs()
        assert run.status == "completed" and first_step(run) + run.steps == 1_150
        assert "Host h3 was lost" in run.summary["reason"]
        loop.power_on("plant")
        assert loop.processes["plant"].finish(30) == 0
        assert "past run.steps" in loop.processes["plant"].output


def test_all_nodes_are_away(lab):
    with DeployedLoop(lab) as loop:
        start_all(loop)
        loop.power_off(*NODES)
        away = time.monotonic()
        time.sleep(OUTAGE_SECONDS)
        replies = [step["reply"] for step in loop.rig_steps(away + 1.5)]
        assert set(replies) - {None} == {steered_rig.SAFE} and replies.count(None) < 5
        assert loop.seconds_until_steered(loop.power_on(*NODES)) < HEALING_SECONDS
        (run,) = stop_collector(loop)
        assert loop.assert_rows_are_true(run) == 0


def test_everything_dies_and_the_rig_counts_anew(lab):
    """The collector comes back first, and a2 never does."""
    with DeployedLoop(lab) as loop:
        start_all(loop)
        (before,) = loop.runs()
        assert loop.assert_rows_are_true(before) == 0
        loop.power_off(*HOSTS)
        loop.stop_rig()
        loop.start_rig(first=0)
        loop.power_on("collect", "a1", "a3")
        time.sleep(OUTAGE_SECONDS)
        assert loop.seconds_until_steered(loop.power_on("plant")) < HEALING_SECONDS
        until(lambda: len(loop.runs()) == 2 and loop.runs()[1].steps > 20)
        after = loop.runs()[1]
        assert loop.assert_rows_are_true(after) == 0 and first_step(after) < 500 < first_step(before)
        assert np.isnan(after.estimates[1]).all()


def test_nodes_follow_a_plant_server_that_numbers_its_steps_anew(lab):
    with DeployedLoop(lab) as loop:
        start_all(loop)
        loop.power_off("plant")
        loop.stop_rig()
        loop.start_rig(first=5_000_000)
        assert loop.seconds_until_steered(loop.power_on("plant")) < HEALING_SECONDS
        until(lambda: len(loop.runs()) == 2)
        before, after = stop_collector(loop)
        assert first_step(before) + before.steps < 2_000 and first_step(after) > 5_000_000
        assert loop.assert_rows_are_true(before) == loop.assert_rows_are_true(after) == 0


def test_the_collector_comes_late_and_its_disk_fills(lab):
    disk = lab.folder / "out"
    disk.mkdir()
    do("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk)
    try:
        with DeployedLoop(lab) as loop:
            start_all(loop, (*NODES, "plant"))
            time.sleep(OUTAGE_SECONDS)
            loop.start("collect")
            loop.await_rows()
            with pytest.raises(OSError, match="No space"):
                (disk / "ballast").write_bytes(bytes(2**20))
            full = time.monotonic()
            loop.processes["collect"].wait_for_text("disk is full")
            assert np.mean([is_steered(step) for step in loop.rig_steps(full - OUTAGE_SECONDS)]) > 0.9
            (disk / "ballast").unlink()
            for run in stop_collector(loop):
                assert loop.assert_rows_are_true(run) == 0
    finally:
        do("umount", "--lazy", disk)


@pytest.mark.parametrize("changes", [{}, ATTENDED], ids=["unattended", "attended"])
def test_the_collector_s_host_is_off(lab, changes):
    with DeployedLoop(lab, changes) as loop:
        start_all(loop)
        loop.power_off("collect")
        away = time.monotonic()
        time.sleep(BACKOFF_SECONDS)
        loop.out = lab.folder / "second"
        back = loop.power_on("collect")
        loop.await_rows()
        assert time.monotonic() - back < HEALING_SECONDS + 2  # rows are gathered, and so is the summary
        assert loop.running() == set(HOSTS)
        assert np.mean([is_steered(step) for step in loop.rig_steps(away)]) > 0.9
        (run,) = stop_collector(loop)
        loop.assert_rows_are_true(run)
        assert np.isfinite(run.estimates[:, rows_between(loop, run, away, back)]).all()


def test_the_steering_node_is_cut_off(lab):
    with DeployedLoop(lab) as loop:
        start_all(loop)
        lab.unplug("h1")
        away = time.monotonic()
        time.sleep(BACKOFF_SECONDS)
        assert {step["reply"] for step in loop.rig_steps(away + 1.5)} - {None} == {steered_rig.SAFE}
        lab.plug("h1")
        back = time.monotonic()
        assert loop.seconds_until_steered(back) < HEALING_SECONDS
        (run,) = stop_collector(loop)
        assert loop.assert_rows_are_true(run) == 0
        assert np.isfinite(run.estimates[:, rows_between(loop, run, away, back)]).all()


@pytest.mark.parametrize("changes", [{}, ATTENDED], ids=["unattended", "attended"])
def test_hosts_boot_before_their_network_is_up(lab, changes):
    with DeployedLoop(lab, changes) as loop:
        loop.start_rig()  # whose host keeps datagrams for the others, and may send them in a burst
        for host in HOSTS.values():
            lab.power_off(host)
            lab.boot(host, network=False)
        loop.start(*HOSTS, listening=False)
        for process in loop.processes.values():
            process.wait_for_text("Trying again")
        time.sleep(OUTAGE_SECONDS)
        for host in HOSTS.values():
            lab.bring_up(host)
        assert loop.seconds_until_steered(loop.await_listening(*HOSTS)) < HEALING_SECONDS
        time.sleep(2 * OUTAGE_SECONDS)  # so that most rows are from after any burst
        (run,) = stop_collector(loop)
        loop.assert_rows_are_true(run)
        assert np.isfinite(run.readings["a3"][-30:-10]).all()


def test_folders_rotate_and_a_restarted_collector_pads_nothing(lab):
    with DeployedLoop(lab, {"collector.rotate_steps": 20, "collector.keep": 4}) as loop:
        start_all(loop)
        oldest = loop.runs()[0].folder
        loop.power_off("collect")
        time.sleep(OUTAGE_SECONDS)
        loop.power_on("collect")
        later = loop.rig_steps()[-1]["step"] + 50
        until(lambda: first_step(loop.runs()[-1]) > later, 30, "some more folders")
        assert not oldest.exists()
        runs = stop_collector(loop)
        assert 3 <= len(runs) <= 4 and all(run.steps <= 20 for run in runs)
        assert loop.assert_rows_are_true(runs[-2]) == 0 and np.isfinite(runs[-2].estimates).all()


def test_another_program_gets_the_estimates_with_no_collector(lab):
    listener = (
        "import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(('', 6000)); s.settimeout(30)\n"
        "for _ in range(20): print(s.recv(9999).decode())"
    )
    output = {"type": "udp", "to": f"{lab.address('desk')}:6000", "format": "json"}
    with DeployedLoop(lab, {"agents.a2.output": output}) as loop:
        start_all(loop, (*NODES, "plant"))
        heard = [
            json.loads(line)
            for line in do(*lab.inside("desk"), sys.executable, "-c", listener).split("\n")
            if line
        ]
        time.sleep(5 * PERIOD)
        truth = {step["step"]: step["x"] for step in loop.rig_steps()}
        errors = [np.subtract(list(each["x"].values()), truth[each["step"]]) for each in heard]
        assert len(heard) == 20 and np.median(np.abs(errors)) < 0.03
