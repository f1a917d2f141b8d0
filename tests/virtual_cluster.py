"""A deployment in virtual time: the real nodes, plant server and collector, with no socket or sleep."""

import json
import math
import random
from collections import defaultdict, deque
from types import SimpleNamespace

import numpy as np
import steered_rig
from deployed_loop import PERIOD, loop_scenario

import hopsight
from hopsight.deployment.config_files import read_config
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig
from hopsight.plant.stepper import Plant
from hopsight.records.summary import new_statistics
from hopsight.records.writing.progress import ProgressListener
from hopsight.sources.base import Sample, Source
from hopsight.sources.local_sensor import LocalSensor, channel_of
from hopsight.util.interrupts import Interrupts
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.loop import AT_ONCE, Watch
from hopsight.wire.transport import IDLE_SECONDS, Transport
from launcher.collector.unattended import UnattendedCollector
from launcher.deploy import deploy
from node.nodes import UnattendedNode
from plant_server.servers import UnattendedServer

TURN = PERIOD / 5
KINDS = {"plant": PlantConfig, "collect": CollectorConfig}


def deployed_configs(folder, changes=None):
    scenario = loop_scenario(lambda host: f"192.0.2.{host[1]}", counter=True)
    (folder / "loop.yaml").write_text(json.dumps(scenario))
    deploy(hopsight.load(folder / "loop.yaml", changes or {}), folder / "site", Quiet())
    return configs_in(folder / "site")


def configs_in(site):
    files = sorted(site.glob("*/*.yaml"))
    return {file.stem: read_config(file, KINDS.get(file.stem, NodeConfig)) for file in files}


class Quiet(ProgressListener):
    def warn(self, text):
        pass

    instruct = warn


class Outbox(Transport):
    """A transport that shows what was sent, and why it rejected anything."""

    def __init__(self, config, states, report=None):
        super().__init__(config, states, report)
        self.rejections = []

    @property
    def sent(self):
        return [(peer, self.codec.decode(frame)[1]) for peer, frame in self.outbox if frame]

    def reject(self, what, reason):
        self.rejections.append(f"{what}: {reason}")


class MemoryRecorder:
    """Each of `folders` maps a process to its rows by step."""

    def __init__(self, description):
        self.description = description
        self.processes = new_statistics(description)
        self.progress = dict.fromkeys(description.widths, 0)
        self.folders = [defaultdict(dict)]
        self.notices = []
        self.lost_hosts = {}
        self.began = None

    @property
    def step(self):
        return max(self.progress[name] for name in self.description.agents)

    def begin(self, since):
        self.began = since
        for process in self.processes.values():
            process.state = "running"

    def rows(self, process, step, data):
        rows = np.frombuffer(data).reshape(-1, self.description.widths[process])
        self.folders[-1][process].update(enumerate(rows, step))
        self.progress[process] = step + len(rows)

    def start_again(self, reason):
        self.folders.append(defaultdict(dict))

    def notice(self, process, notice):
        self.notices.append((process, notice.text))

    def finish(self, status, reason=None, steps=None):
        return SimpleNamespace(status=status, reason=reason, steps=steps)

    def warn(self, text):
        pass

    def keep_up(self):
        pass

    summarise = keep_up


class Rig:
    """steered_rig.py, in virtual time. `log` has each step's time, state and reply."""

    def __init__(self, draw, counter):
        self.has_counter = counter
        self.number = 1000
        self.x = np.array([1.0, 0.0, 0.0])
        self.u = steered_rig.SAFE
        self.log = []
        self._draw = draw

    def step(self, now):
        noise = [self._draw.gauss(0, steered_rig.DISTURBANCE) for _ in self.x]
        self.x = steered_rig.A @ self.x + np.multiply(steered_rig.B, self.u) + noise
        self.number += 1
        y = self.x + [self._draw.gauss(0, steered_rig.NOISE) for _ in self.x]
        self.log.append(SimpleNamespace(time=now, number=self.number, x=self.x, y=y, reply=None))
        return self.log[-1]


class RigSource(Source):
    """Hands over the samples that the cluster has put into `waiting`."""

    def __init__(self, spec, channel):
        super().__init__(spec, channel)
        self.waiting = deque()
        self.rig = None

    @property
    def next_number(self):
        return self.waiting[0].number if self.waiting and self.rig.has_counter else None

    def wait(self, seconds):
        return bool(self.waiting)

    def step(self, u):
        sample = self.waiting.popleft()
        sample.reply = self.rig.u = float(u[0, 0])
        return Sample(sample.y[:2, None])


class OwnSensor(Source):
    """The rig's third state, in its sample that is nearest to when the node takes a step to be due."""

    def __init__(self, node):
        super().__init__(node.config.source, channel_of(node.config.agent, node.endpoint.report, True))
        self._node = node

    def step(self, u):
        due = self._node.due(self._node.endpoint.step)
        nearest = min(self._node.cluster.rig.log[-150:], key=lambda sample: abs(sample.time - due))
        reading = nearest.y[2] if abs(nearest.time - due) < PERIOD / 2 else math.nan
        return Sample(np.full((len(self._node.config.agent.info.C), 1), reading))


class VirtualProcess:
    """Drives its `process` as the real loop does. Its clock has an offset and a drift of its own."""

    def __init__(self, cluster, config):
        self.cluster = cluster
        self.config = config
        self.inbox = deque()
        self.frozen = False
        self._wait = AT_ONCE
        self._since = 0.0
        self._offset = cluster.draw.uniform(0, 1e6)
        self._rate = 1 + cluster.draw.uniform(-1e-4, 1e-4)

    @property
    def now(self):
        return self._offset + self._rate * self.cluster.time

    def true_time(self, own):
        return (own - self._offset) / self._rate

    @property
    def transport(self):
        return self.process.transport

    def turn(self):
        """Runs the process until it has to wait."""
        now = self.now
        while (wait := self._wait) is not None:
            received = None
            if isinstance(wait, Watch):
                if not wait.device.wait(0.0) and now < wait.deadline:
                    return
            elif wait != AT_ONCE and self.inbox:
                received = self.inbox.popleft()
            elif now < min(wait, self._since + IDLE_SECONDS):
                return
            self._since = now = now + 1e-6
            self._wait = self.process.turn(now, received)


class VirtualNode(VirtualProcess):
    """In place of the latency, its rows hold the true time at which it took their step to be due."""

    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        self.endpoint = Endpoint(config.wire, 3)
        self.process = UnattendedNode(config, self.endpoint)
        if config.source is not None:
            self.process.sensor = LocalSensor(OwnSensor(self), [])
        self._send_rows, self.endpoint.send_rows = self.endpoint.send_rows, self._send_with_times

    def due(self, step):
        return self.true_time(self.process._life.plant.timeline.due(step))

    def _send_with_times(self, steps, data, counts):
        rows = np.frombuffer(data).reshape(len(steps), -1).copy()
        rows[:, -1] = self.due(np.array(steps))
        self._send_rows(steps, rows.tobytes(), counts)


class VirtualPlantServer(VirtualProcess):
    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        self.endpoint = Endpoint(config.wire, 3)
        self.endpoint.now = self.now
        self.plant = Plant(config.plant, True, self.endpoint.report)
        self.plant.source.rig = cluster.rig
        self.process = UnattendedServer(config, self.endpoint, self.plant, Interrupts())


class VirtualCollector(VirtualProcess):
    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        recorder = MemoryRecorder(config.metadata.description)
        cluster.recorders.append(recorder)
        self.process = UnattendedCollector(Outbox(config.wire, 3), config.timing, recorder, Quiet(), self.now)


class VirtualCluster:
    """A link loses all while it is cut, and takes a while to come back. `cuts` holds pairs of names."""

    def __init__(self, configs, seed, counter):
        self.draw = random.Random(seed)
        self.time = 0.0
        self.rig = Rig(self.draw, counter)
        self.processes = {}
        self.recorders = []
        self.cuts = set()
        self.configs = configs
        self._turns = 0
        self._connected_at = {}

    def start(self, name):
        kind = {"plant": VirtualPlantServer, "collect": VirtualCollector}.get(name, VirtualNode)
        self.processes[name] = kind(self, self.configs[name])
        for other in {**self.configs, **self.processes}:
            self._reconnect(name, other)

    def kill(self, name):
        self.processes.pop(name, None)

    def heal(self):
        for pair in sorted(map(sorted, self.cuts)):
            self._reconnect(*pair)
        self.cuts.clear()

    def run(self, seconds):
        for _ in range(round(seconds / TURN)):
            self._turns += 1
            self.time = self._turns * TURN
            if not self._turns % round(PERIOD / TURN):
                sample = self.rig.step(self.time)
                if "plant" in self.processes:
                    self.processes["plant"].plant.source.waiting.append(sample)
            for name, process in self.processes.items():
                if not process.frozen:
                    process.turn()
                    self._deliver(name, process.transport.outbox)

    def _reconnect(self, one, other):
        for link in ((one, other), (other, one)):
            self._connected_at[link] = self.time + self.draw.uniform(0, 1.5)

    def _deliver(self, sender, sent):
        for receiver, frame in sent:
            is_up = frozenset((sender, receiver)) not in self.cuts and receiver in self.processes
            if frame and is_up and self.time >= self._connected_at[sender, receiver]:
                self.processes[receiver].inbox.append((sender, frame))
        sent.clear()
