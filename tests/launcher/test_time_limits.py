"""The time limits of a run that has an owner, with the time passed in."""

from dataclasses import replace

import pytest
import virtual_cluster
from deployed_loop import NODES
from virtual_cluster import MemoryRecorder, Outbox, Quiet

from hopsight.errors import RunFailed
from hopsight.health.notice import Notice
from hopsight.plant.stepper import Plant
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import Amendment, Begin, Done, End, Hello, Ready, Rows, Ticks, Waiting
from launcher.collector.collector import Collector, CollectorState
from node import life as node_life
from plant_server import life as plant_life

STALL = 20
WAIT = 900


@pytest.fixture(scope="module")
def configs(tmp_path_factory):
    changes = {"run.unattended": False, "run.stall_seconds": STALL, "run.wait_seconds": WAIT}
    return virtual_cluster.deployed_configs(tmp_path_factory.mktemp("virtual"), changes)


@pytest.fixture(autouse=True)
def _with_no_sockets(monkeypatch):
    monkeypatch.setattr("hopsight.wire.endpoint.Transport", Outbox)
    monkeypatch.setattr("hopsight.plant.stepper.open_source", virtual_cluster.RigSource)


class Watched:
    """A collector, and a cluster that sends it a row ten times a second."""

    def __init__(self, config, realtime=True):
        self.now = 0.0
        self.step = 0
        self.recorder = MemoryRecorder(config.metadata.description)
        timing = replace(config.timing, realtime=realtime)
        self.collector = Collector(Outbox(config.wire, 3), timing, self.recorder, Quiet(), 0.0, by_hand=True)

    def begin(self):
        for name in (*NODES, "plant"):
            self.hear(name, Ready(1))
        assert self.collector.machine.state is CollectorState.RUNNING
        return self

    def hear(self, sender, message):
        self.collector.receive(sender, message, self.now)

    def run(self, seconds, senders=(), excused=False):
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            for name in senders:
                self.hear(name, Rows("life", self.step, bytes(8 * self.recorder.description.widths[name])))
            self.step += bool(senders)
            if excused:
                self.collector.reset_stall()
            self.collector.check(self.now)
        return self.collector.machine.state


def test_the_collector_waits_for_a_plant_server_that_is_started_by_hand(configs):
    watched = Watched(configs["collect"])
    assert watched.run(WAIT - 1) is CollectorState.AWAITING_PLANT
    assert watched.run(3) is CollectorState.OVER
    assert "run.wait_seconds" in watched.collector.dismiss()


def test_a_stall_is_blamed_on_the_node_that_does_not_say_whom_it_waits_for(configs):
    watched = Watched(configs["collect"], realtime=False).begin()
    watched.run(1, ("plant", *NODES))
    while watched.run(0.5) is not CollectorState.OVER:
        for sender, awaited in (("a1", "a2"), ("a2", "a3"), ("plant", "a1")):
            watched.hear(sender, Waiting("life", 10, (awaited,)))
    assert STALL + 1 < watched.now < STALL + 4
    reason = watched.collector.dismiss()
    assert "a3 does not answer" in reason and "a2 was waiting for a3" in reason


def test_time_in_which_a_host_cannot_be_reached_is_no_stall(configs):
    watched = Watched(configs["collect"], realtime=False).begin()
    assert watched.run(2 * STALL, excused=True) is CollectorState.RUNNING
    assert watched.run(STALL - 1) is CollectorState.RUNNING
    assert watched.run(4) is CollectorState.OVER


def test_a_collector_that_was_held_up_itself_blames_nobody(configs):
    watched = Watched(configs["collect"]).begin()
    watched.run(1, ("plant", *NODES))
    watched.now += 10 * STALL
    assert watched.run(1) is CollectorState.RUNNING and not watched.recorder.notices


@pytest.mark.parametrize(("returns", "reason"), [(True, None), (False, "Host h2 was lost at step 10 ")])
def test_a_run_that_lost_a_host_for_good_says_so(configs, returns, reason):
    watched = Watched(configs["collect"]).begin()
    watched.run(1, ("plant", *NODES))
    lasting = ["plant", "a1", "a3"]
    assert watched.run(15, lasting) is CollectorState.RUNNING
    assert watched.recorder.notices == [("a2", "it is silent; the others go on")]
    if returns:
        lasting.append("a2")
    watched.run(1, lasting)
    watched.hear("plant", End(watched.step))
    for name in lasting:
        watched.hear(name, Done("life", "completed", watched.step))
    assert watched.run(4) is CollectorState.OVER
    result = watched.collector.finish(watched.collector.dismiss())
    assert result.status == "completed"
    assert result.reason is None if returns else result.reason.startswith(reason)


def test_what_is_sent_again_after_a_break_is_taken_once(configs):
    watched = Watched(configs["collect"]).begin()
    for _ in range(2):
        watched.step = 0
        watched.run(1, NODES)
        watched.hear("a1", Notice(3, "info", "once"))
    assert watched.recorder.notices == [("a1", "once")]
    assert not watched.collector.transport.rejections


def test_a_node_amends_only_its_own_readings(configs):
    watched = Watched(configs["collect"]).begin()
    amended = []
    watched.recorder.amend = lambda agent, step, data: amended.append(step)
    for step, sender in enumerate(["a1", "a2", "plant"]):
        watched.hear(sender, Amendment("a1", step, bytes(8)))
    assert amended == [0, 2] and len(watched.collector.transport.rejections) == 1


def endpoint_of(config):
    return Endpoint(config.wire, 3)


def test_a_node_greets_until_it_gives_up(configs):
    endpoint = endpoint_of(configs["a1"])
    life = node_life.AttendedNodeLife(configs["a1"], endpoint, 0.0)
    for now in range(WAIT):
        life.turn(now + 0.01 * now)
        life.idle([], False, 0.0, now)
    assert endpoint.transport.sent == [("plant", Hello(endpoint.life))] * (WAIT // 2)
    with pytest.raises(RunFailed, match=r"Nothing has come from the plant server at 192\.0\.2\.4"):
        life.idle([], False, 0.0, WAIT + 1)


def test_a_node_outlasts_a_blip_and_not_a_lasting_silence(configs):
    endpoint = endpoint_of(configs["a1"])
    life = node_life.AttendedNodeLife(configs["a1"], endpoint, 0.0)
    life.take("plant", Begin(endpoint.life, "plant's life", 0, False), 100.0)
    life.idle(["plant"], False, 100.0, 100 + 3 * STALL - 1)
    with pytest.raises(RunFailed, match="silent for 60 s"):
        life.idle(["plant"], False, 100.0, 100 + 3 * STALL + 1)


def test_ticks_that_were_queued_for_an_earlier_life_are_dropped_in_silence(configs):
    endpoint = endpoint_of(configs["a1"])
    life = node_life.AttendedNodeLife(configs["a1"], endpoint, 0.0)
    life.take("plant", Begin(endpoint.life, "plant's life", 1_162, True), 0.0)
    for step in (526, 1_162, 1_161):
        life.take("plant", Ticks(step, 1, bytes(16)), 0.0)
    assert list(life.plant.ticks) == [1_162] and not endpoint.transport.rejections


@pytest.mark.parametrize(
    ("by_hand", "limit", "text"), [(True, WAIT, "from a2"), (False, 3 * STALL, "collector")]
)
def test_the_plant_server_gives_up_in_the_end(configs, by_hand, limit, text):
    config = configs["plant"]
    life = plant_life.AttendedPlantLife(config, endpoint_of(config), Plant(config.plant, True, print), 0.0)
    life.waiting(["a2"], by_hand, 0.0, limit - 1)
    with pytest.raises(RunFailed, match=text):
        life.waiting(["a2"], by_hand, 0.0, limit + 1)


def test_the_plant_server_repeats_the_end_until_the_collector_falls_silent(configs):
    config = configs["plant"]
    endpoint = endpoint_of(config)
    life = plant_life.AttendedPlantLife(config, endpoint, Plant(config.plant, True, print), 0.0)
    life.take("collect", Hello("life"), 0.0)
    for now in range(STALL + 1):
        life.announce(End(7), now)
        assert life.machine.state is plant_life.PlantState.ENDING
    life.announce(End(7), STALL + 1)
    assert life.machine.state is plant_life.PlantState.OVER
    assert endpoint.transport.sent == [("collect", End(7))] * (STALL + 2)
