"""The processes of an unattended run, through random faults in virtual time."""

import numpy as np
import pytest
import steered_rig
import virtual_cluster
from deployed_loop import HOSTS, NODES, PERIOD
from virtual_cluster import VirtualCluster

from hopsight.wire.messages import Hello, Position


@pytest.fixture(scope="module")
def configs(tmp_path_factory):
    return virtual_cluster.deployed_configs(tmp_path_factory.mktemp("virtual"))


@pytest.fixture(autouse=True)
def _with_a_virtual_rig(monkeypatch):
    monkeypatch.setattr("hopsight.plant.stepper.open_source", virtual_cluster.RigSource)


def started(configs, seed=0, counter=True):
    cluster = VirtualCluster(configs, seed, counter)
    for name in HOSTS:
        cluster.start(name)
    cluster.run(5)
    return cluster


def strike(cluster):
    """One random event, to a random subset."""
    draw = cluster.draw
    subset = draw.sample(list(HOSTS), draw.randint(1, len(HOSTS)))
    event = draw.choice(["kill", "start", "start", "restart", "cut", "heal", "freeze", "thaw", "rig"])
    for name in subset:
        if event == "kill":
            cluster.kill(name)
        elif event == "restart" or (event == "start" and name not in cluster.processes):
            cluster.start(name)
        elif event == "cut":
            cluster.cuts |= {frozenset((name, other)) for other in HOSTS if draw.random() < 0.6} - {
                frozenset([name])
            }
        elif event in ("freeze", "thaw") and name in cluster.processes:
            cluster.processes[name].frozen = event == "freeze"
    if event == "heal":
        cluster.heal()
    elif event == "rig":
        cluster.rig.number = draw.choice([0, 10**9]) + 10_000 * draw.randrange(1000)


def mend(cluster):
    cluster.heal()
    for name in HOSTS:
        if name not in cluster.processes:
            cluster.start(name)
        cluster.processes[name].frozen = False


def assert_steered_within(cluster, seconds):
    cluster.run(seconds + 1)
    replies = [sample.reply for sample in cluster.rig.log[-10:]]
    assert None not in replies and steered_rig.SAFE not in replies


def assert_no_folder_mixes_numberings(cluster):
    """In one folder, a step stands for one moment, in whichever process's rows."""
    time_of = {sample.y[0]: sample.time for sample in cluster.rig.log}
    for folder in (folder for recorder in cluster.recorders for folder in recorder.folders):
        origins = [time_of[row[0]] - step * PERIOD for step, row in folder["plant"].items()]
        for name in NODES:
            rows = [row[-1] - step * PERIOD for step, row in folder[name].items()]
            # After a freeze, old messages can mislead a node about the time for a moment.
            origins += [np.median(rows)] if len(rows) > 30 else []
        assert not origins or np.ptp(origins) < 2.5 * PERIOD


@pytest.mark.parametrize("seed", range(8))
def test_the_loop_always_comes_back(configs, seed):
    cluster = VirtualCluster(configs, seed, counter=seed % 2)
    for _ in range(3):
        for _ in range(cluster.draw.randint(1, 8)):
            strike(cluster)
            cluster.run(cluster.draw.choice([0.02, 0.3, 0.7, 2, 4, 14]))
        mend(cluster)
        assert_steered_within(cluster, 5)
    cluster.run(6)
    newest = cluster.recorders[-1].folders[-1]
    step = max(newest["plant"]) - 5
    (sample,) = [sample for sample in cluster.rig.log if sample.y[0] == newest["plant"][step][0]]
    for name in NODES:
        np.testing.assert_allclose(newest[name][step][:3], sample.x, atol=0.15)
    assert_no_folder_mixes_numberings(cluster)


@pytest.mark.parametrize(("jump", "folders"), [(0, 1), (30, 2), (-30, 2)])
def test_a_counter_that_is_seconds_off_begins_another_folder(configs, jump, folders):
    cluster = started(configs)
    cluster.kill("plant")
    cluster.rig.number += jump
    cluster.start("plant")
    assert_steered_within(cluster, 5)
    assert len(cluster.recorders[0].folders) == folders
    assert all(cluster.rig.number - 5 in rows for rows in cluster.recorders[0].folders[-1].values())
    assert cluster.recorders[0].folders[-1].keys() == {"plant", *NODES}


@pytest.mark.parametrize("overflow", [2**16, 2**17])
def test_a_counter_that_has_overflowed_carries_the_steps_on(configs, overflow):
    """It has 16 bits, and is unsigned or signed."""
    cluster = VirtualCluster(configs, 0, counter=True)
    cluster.rig.number = 2**16 + 40_000
    for name in HOSTS:
        cluster.start(name)
    cluster.run(5)
    cluster.rig.number -= overflow
    cluster.start("plant")
    assert_steered_within(cluster, 5)
    (folder,) = cluster.recorders[0].folders
    step = max(folder["plant"])
    (sample,) = [sample for sample in cluster.rig.log[-6:] if sample.y[0] == folder["plant"][step][0]]
    assert step == sample.number + overflow


def test_nodes_keep_one_step_for_an_hour_s_drift_with_no_plant_server(configs):
    cluster = started(configs)
    cluster.kill("plant")
    cluster.processes["a1"]._rate += 0.02  # in 20 s, as much as 100 parts per million in an hour
    cluster.processes["a1"]._offset -= 0.02 * cluster.time
    cluster.run(20)
    assert np.ptp([cluster.processes[name].endpoint.step for name in NODES]) <= 1


def test_a_node_that_starts_while_the_plant_server_is_away_joins_its_neighbours(configs):
    cluster = started(configs)
    cluster.kill("plant")
    cluster.kill("a1")
    cluster.run(3)
    cluster.start("a1")
    cluster.run(5)
    (folder,) = cluster.recorders[0].folders
    step = max(folder["a1"])
    assert abs(step - cluster.rig.number) <= 1
    assert folder["a1"][step][2] == pytest.approx(cluster.rig.x[2], abs=0.06)


def test_the_estimate_of_a_node_that_gets_no_ticks_does_not_steer(configs):
    cluster = started(configs)
    cluster._connected_at["plant", "a1"] = np.inf
    cluster.run(4)
    assert {sample.reply for sample in cluster.rig.log[-20:]} == {steered_rig.SAFE}


@pytest.mark.parametrize(
    "position",
    [
        Position("e", -1, 0.0, bytes(8), "p"),
        Position("e", 1, np.nan, bytes(8), "p"),
        Position("e", 1, 0.0, bytes(7), "p"),
        Position("e", 1, 0.0, np.float64(np.inf).tobytes(), "p"),
        Position("", 1, 0.0, bytes(8), "p"),
    ],
)
def test_a_position_that_is_out_of_range_is_rejected(configs, position):
    cluster = started(configs)
    for receiver, sender in (("a1", "plant"), ("plant", "a1")):
        frame = cluster.processes[sender].transport.codec.encode(Hello("life", position))
        cluster.processes[receiver].inbox.append((sender, frame))
    assert_steered_within(cluster, 0)
    assert [cluster.processes[name].transport.rejected for name in ("a1", "plant")] == [1, 1]
