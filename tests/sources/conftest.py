"""Sources with a rig at the other end of a real loopback socket or pseudo-terminal."""

import threading
import time

import numpy as np
import pytest
from rigs import SerialRig, UdpRig

from hopsight.sources import open_source
from hopsight.sources.base import Channel, SourceSpec


class Bench:
    """Drives a source as the plant server does."""

    def __init__(self, spec, outputs=2, inputs=0, states=2, period=0.01, realtime=False):
        self.warnings, self.inputs, self.threads = [], inputs, set()
        channel = Channel(outputs, inputs, states, period, realtime, self._warn)
        self.source = open_source(spec, channel)

    def _warn(self, notice):
        self.threads.add(threading.current_thread())
        self.warnings.append(notice.text)

    def step(self, u=0.0):
        assert self.source.wait(10), self.warnings
        return self.source.step(np.full((self.inputs, 1), u, float))

    def readings(self, steps):
        return np.array([self.step().readings[:, 0] for _ in range(steps)])

    def said(self, words):
        return [text for text in self.warnings if words in text]

    def until_said(self, words):
        deadline = time.monotonic() + 10
        while not self.said(words):
            assert time.monotonic() < deadline, self.warnings
            assert not self.source.wait(0.01)

    def close(self, safe=0.0):
        self.source.close(np.full((self.inputs, 1), safe, float))


@pytest.fixture
def bench():
    made = []

    def make(spec, **channel):
        made.append(Bench(spec, **channel))
        return made[-1]

    yield make
    for one in made:
        one.close()
        assert one.threads <= {threading.current_thread()}
    assert not [thread for thread in threading.enumerate() if thread.name == "hopsight source"]


@pytest.fixture
def connect(bench, tmp_path):
    """Gives a rig of that kind and the bench that listens to it."""
    rigs = []

    def make(kind, options=(), start=True, **channel):
        rig = UdpRig() if kind == "udp" else SerialRig(tmp_path / f"tty{len(rigs)}")
        rigs.append(rig)
        listening = bench(SourceSpec(kind, rig.options | dict(options)), **channel)
        rig.find(listening.source.describe())
        if start:
            listening.source.start()
        return rig, listening

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture(params=["udp", "serial"])
def kind(request):
    return request.param
