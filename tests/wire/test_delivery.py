"""What becomes of frames and connections while a peer is away."""

import math

import pytest
from cluster import Started, command, sets, until
from lab import Lab, do, need

from hopsight.wire.send_queue import MOST_FRAMES, SendQueue


class Connection:
    def __init__(self):
        self.is_up = True
        self.taken = []

    def send(self, frame):
        if self.is_up:
            self.taken.append(int(frame))
        return self.is_up


def feed(queue, connection, seconds):
    for second in seconds:
        queue.add(b"%d" % second, second)
        queue.flush(connection.send, second)


def test_the_last_frames_before_a_break_are_sent_again_in_order():
    queue = SendQueue(math.inf, repeat_seconds=3)
    connection = Connection()
    feed(queue, connection, range(10))
    connection.is_up = False
    feed(queue, connection, range(10, 100))
    connection.is_up = True
    feed(queue, connection, [100])
    assert connection.taken == [*range(10), *range(7, 101)]


@pytest.mark.parametrize(("keep_seconds", "kept"), [(2, 3), (math.inf, MOST_FRAMES)])
def test_a_long_absence_costs_the_oldest_frames(keep_seconds, kept):
    queue = SendQueue(keep_seconds, repeat_seconds=0)
    connection = Connection()
    connection.is_up = False
    feed(queue, connection, range(5_000))
    connection.is_up = True
    feed(queue, connection, [5_000])
    assert connection.taken == list(range(5_001 - kept, 5_001))


def test_a_process_gives_up_on_an_address_that_never_comes(tmp_path):
    changes = {"hosts.local.address": "192.0.2.77", "run.wait_seconds": 0.5}
    assert command("deploy", "line3", *sets(changes), "--out", "site").returncode == 0
    result = command("node", "site/local/a1.yaml")
    assert result.returncode == 1  # which a unit starts again, unlike 2
    assert "Trying again" in result.stderr and "run.wait_seconds" in result.stderr


@pytest.mark.system
def test_keepalives_clear_the_connection_of_a_peer_that_lost_power(tmp_path):
    need("ip", "ss")
    lab = Lab(tmp_path)
    changes = lab.hosts() | {"plant.host": "h2", "run.clock": "realtime"}
    assert command("deploy", "line3", *sets(changes), "--out", "site").returncode == 0

    def connections():
        return do(*lab.inside("h2"), "ss", "-Htn", "state", "established", "sport", "=", ":21701")

    try:
        lab.build()
        with (
            Started("plant", "site/h2/plant.yaml", prefix=lab.inside("h2")) as plant,
            Started("node", "site/h1/a1.yaml", prefix=lab.inside("h1")),
        ):
            plant.wait_for_text("listens on 192.0.2.2:21701")
            until(connections)
            lab.power_off("h1")
            assert connections()
            until(lambda: not connections(), 20, "the end of the dead connection")
    finally:
        lab.close()
