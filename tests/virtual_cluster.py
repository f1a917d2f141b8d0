"""A deployment in virtual time: the real state machines and agents, with no process, socket or sleep."""

import json
import math
import random
import struct
from collections import defaultdict, deque
from types import SimpleNamespace

import numpy as np
import steered_rig
from deployed_loop import HOSTS, PERIOD, loop_scenario

import hopsight
from hopsight.agent.core import Agent
from hopsight.agent.runner import AgentRunner
from hopsight.agent.runner import AgentSample as NodeSample
from hopsight.deployment.config_files import read_config
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig
from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.records.summary import new_statistics
from hopsight.records.writing.progress import ProgressListener
from hopsight.sources.base import Sample, Source
from hopsight.wire.codec import Codec
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import Feedback, Step
from launcher.collector.unattended import UnattendedCollector
from launcher.deploy import deploy
from node import unattended as node_life
from node.neighbour_frames import NeighbourFrames
from plant_server import unattended as plant_life
from plant_server.publisher import Publisher

TURN = PERIOD / 5
KINDS = {"plant": PlantConfig, "collect": CollectorConfig}


def deployed_configs(folder, changes=None):
    scenario = loop_scenario(lambda host: f"192.0.2.{host[1]}", counter=True)
    (folder / "loop.yaml").write_text(json.dumps(scenario))
    deploy(hopsight.load(folder / "loop.yaml", changes or {}), folder / "site", Quiet())
    return {
        name: read_config(folder / "site" / host / f"{name}.yaml", KINDS.get(name, NodeConfig))
        for name, host in HOSTS.items()
    }


class Quiet(ProgressListener):
    def warn(self, text):
        pass

    instruct = warn


class Outbox:
    """A transport that only keeps what is sent, after a trip through the codec."""

    def __init__(self, config, states, *others):
        self.codec = Codec(config.run, config.name, states)
        self.sent = []
        self.rejections = []
        self.rejected = 0

    def send(self, peer, message):
        self.sent.append((peer, self.codec.decode(self.codec.encode(message))[1]))

    def send_step(self, peer, step, message):
        self.sent.append((peer, self.codec.decode(self.codec.encode_step(step, message))[1]))

    def connect(self, peer):
        pass

    def reject(self, what, reason):
        self.rejections.append(f"{what}: {reason}")

    def reject_unexpected(self, sender, message):
        self.reject(sender, message)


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

    def step(self, u):
        sample = self.waiting.popleft()
        sample.reply = self.rig.u = float(u[0, 0])
        return Sample(sample.y[:2, None])


class VirtualProcess:
    """Its clock has an offset and a drift of its own."""

    def __init__(self, cluster, config):
        self.cluster = cluster
        self.config = config
        self.inbox = deque()
        self.frozen = False
        self._offset = cluster.draw.uniform(0, 1e6)
        self._rate = 1 + cluster.draw.uniform(-1e-4, 1e-4)

    @property
    def now(self):
        return self._offset + self._rate * self.cluster.time

    def true_time(self, own):
        return (own - self._offset) / self._rate

    def open_endpoint(self):
        self.endpoint = Endpoint(self.config.wire, 3, None, self.config.timing.delivery)
        self.transport = self.endpoint.transport


class VirtualNode(VirtualProcess):
    """In place of the latency, its rows hold the true time at which it took their step to be due."""

    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        self.open_endpoint()
        self._begin_life(None)

    def turn(self):
        while self.inbox:
            sender, message = self.inbox.popleft()
            if not isinstance(message, Step):
                self.life.take(sender, message, self.now)
            elif self.life.is_in_step_with(sender):
                self._frames.take(sender, message)
        self.life.turn(self.now)
        plant = self.life.plant
        while plant.begin is not None and self.endpoint.step < plant.last_step:
            if plant.seconds_to_wait(self.endpoint.step, self.now) > 0:
                return
            if plant.newest_tick < self.endpoint.step:
                self.life.idle(["plant"], False, self.now, self.now)
            self._step(self.endpoint.step)
        if self.life.machine.state is node_life.UnattendedNodeState.OVER:
            self._begin_life(self.life.whereabouts(self.now))

    def _begin_life(self, inherited):
        self.life = node_life.UnattendedNodeLife(self.config, self.endpoint, self.now, inherited)
        self._frames = NeighbourFrames(self.config.agent.info.neighbours, self.life.plant, self.transport)
        self._runner = None

    def _step(self, step):
        config = self.config
        if self._runner is None:
            agent = Agent(config.agent)
            agent.rejoin(step)
            self._runner = AgentRunner(agent, config.links, step, own_source=config.source is not None)
        tick = self.life.plant.pop(step)
        self.life.plant.late_ticks.clear()
        due = self.true_time(tick.due)
        y = tick.y
        if config.source is not None:
            nearest = min(self.cluster.rig.log[-150:], key=lambda sample: abs(sample.time - due))
            y = struct.pack("<d", nearest.y[2] if abs(nearest.time - due) < PERIOD / 2 else math.nan)
        inbox = []
        for name, held in self._frames.held.items():
            messages = [held.pop(sent) for sent in sorted(held) if sent < step]
            inbox += [(name, message) for message in messages if message is not None]
        self._runner.begin(NodeSample(step, y, True, tick.u), inbox)
        self._runner.finish(self._send)
        self.endpoint.step = step + 1
        if config.steers:
            prediction = self._runner.prediction
            self.transport.send(
                "plant", Feedback(step + 1, None if prediction is None else prediction.tobytes())
            )
        self.endpoint.send_rows(*self._runner.take_rows([due]), Counts())

    def _send(self, step, outbox):
        for name, message in outbox.items():
            self.transport.send_step(name, step, message)


class VirtualPlantServer(VirtualProcess):
    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        self.open_endpoint()
        self.plant = Plant(config.plant, True, self.endpoint.report)
        self.plant.source.rig = cluster.rig
        self.life = plant_life.UnattendedPlantLife(config, self.endpoint, self.plant, self.now)
        self._publisher = Publisher(self.plant, self.endpoint, self.life.present, Counts)
        self._started = self.now

    def turn(self):
        life = self.life
        waiting = self.plant.source.waiting
        while self.inbox:
            life.take(*self.inbox.popleft(), self.now)
        while waiting:
            if life.has_listened(self.now) and len(waiting) == 1:
                life.begin(waiting[0].number if self.cluster.rig.has_counter else None, False, self.now)
            if life.machine.state is not plant_life.UnattendedPlantState.RUNNING:
                self.plant.skip()
                continue
            record = self.plant.advance()
            self.endpoint.step = self.plant.step
            self._publisher.add(record, self.now - self._started)
            self._publisher.flush()
            life.note_step(record[self.plant.input_rows, 0], None if waiting else self.now)
        life.heartbeat(self.now)


class VirtualCollector(VirtualProcess):
    def __init__(self, cluster, config):
        super().__init__(cluster, config)
        self.transport = Outbox(config.wire, 3)
        recorder = MemoryRecorder(config.metadata.description)
        cluster.recorders.append(recorder)
        self.collector = UnattendedCollector(self.transport, config.timing, recorder, Quiet(), self.now)

    def turn(self):
        while self.inbox:
            self.collector.receive(*self.inbox.popleft(), self.now)
        self.collector.check(self.now)


class VirtualCluster:
    """A link loses all while it is cut, and takes a while to come back. `cuts` holds pairs of names."""

    def __init__(self, configs, seed, counter):
        self.draw = random.Random(seed)
        self.time = 0.0
        self.rig = Rig(self.draw, counter)
        self.processes = {}
        self.recorders = []
        self.cuts = set()
        self._configs = configs
        self._turns = 0
        self._connected_at = {}

    def start(self, name):
        kind = {"plant": VirtualPlantServer, "collect": VirtualCollector}.get(name, VirtualNode)
        self.processes[name] = kind(self, self._configs[name])
        for other in HOSTS:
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
                    self._deliver(name, process.transport.sent)

    def _reconnect(self, one, other):
        for link in ((one, other), (other, one)):
            self._connected_at[link] = self.time + self.draw.uniform(0, 1.5)

    def _deliver(self, sender, sent):
        for receiver, message in sent:
            is_up = frozenset((sender, receiver)) not in self.cuts and receiver in self.processes
            if is_up and self.time >= self._connected_at[sender, receiver]:
                self.processes[receiver].inbox.append((sender, message))
        sent.clear()
