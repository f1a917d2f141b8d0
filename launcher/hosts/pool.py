"""All the hosts of a run: checked before the start, watched while it lasts, and hung up on at its end."""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import hopsight
from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.errors import Refused, listing
from hopsight.scenario import Scenario
from hopsight.util.reserved_names import LOCAL, PLANT
from hopsight.util.serialization import format_needed, to_plain

from ..planning.addresses import Addresses, is_loopback
from .connection import Received
from .process_setup import files_for_peers
from .protocol import BEAT_SECONDS, SILENCE_SECONDS
from .releases import format_of_config, format_of_host
from .session import HostSession, HostState

_CLOSE_SECONDS = 4.0
_QUIET_SECONDS = 2.5 * BEAT_SECONDS  # after which a host counts as out of reach
_RECONNECT_SECONDS = 2.0  # between attempts
_REPORT_SECONDS = 5.0  # between the lines that say which hosts are awaited


class Logged(NamedTuple):
    """A process has written to its log."""

    name: str
    text: str


class Exited(NamedTuple):
    """A process has ended. `how` is a sentence about it, with no full stop."""

    name: str
    how: str
    killed: bool


class HostLost(NamedTuple):
    """The connection to a host has ended, and so have its processes."""

    host: str
    reason: str


class HostBack(NamedTuple):
    """A lost host has a new supervisor, which has started nothing yet."""

    host: str


@dataclass
class _Reconnection:
    """The times that govern the attempts to reach a lost host."""

    until: float
    attempted: float


class HostPool:
    """The supervisors of all hosts. `processes` are those that they start, and `preload` their modules."""

    def __init__(
        self, scenario: Scenario, addresses: Addresses, processes: list[str], preload: list[str]
    ) -> None:
        self._scenario = scenario
        self._addresses = addresses
        self._processes = processes
        self._preload = preload
        self._answer_seconds = max(scenario.run.stall_seconds, 5)
        self._silence_seconds = max(2 * scenario.run.stall_seconds, SILENCE_SECONDS)
        self._inbox: queue.SimpleQueue[Received] = queue.SimpleQueue()
        self._configs: dict[str, NodeConfig | PlantConfig] = {}
        self._reconnections: dict[str, _Reconnection] = {}
        self._closed = False
        used = {LOCAL, *(addresses.placement[name] for name in processes)}
        self._sessions = {name: HostSession(scenario.hosts[name], self._inbox) for name in sorted(used)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def connect_here(self) -> None:
        """Starts this machine's supervisor early, so that it loads its libraries while the launcher works."""
        self._connect(LOCAL)
        self._sessions[LOCAL].connection.send("preload", modules=self._preload)

    def prepare(self, tell: Callable[[str], None], warn: Callable[[str], None]) -> dict[str, int]:
        """After `connect_here`: checks every host, and returns the port that each process is given there."""
        for name in self._sessions.keys() - {LOCAL}:
            self._connect(name)
        self._await_hosts(tell)
        for name, session in self._sessions.items():
            if (version := session.hello["version"]) != hopsight.__version__:
                warn(f"Host {name} has hopsight {version}, and this machine {hopsight.__version__}.")
        self._require_addresses()
        return {name: port for session in self._sessions.values() for name, port in session.ports.items()}

    def require_new_enough(self, configs: Mapping[str, NodeConfig | PlantConfig]) -> None:
        """Refuses a host whose hopsight cannot read the config of a process that it is to start."""
        # A node has to read what every other agent says of its sensor, too.
        of_sensors = max(format_needed(spec.info) for spec in self._scenario.agents.values())
        for process in self._processes:
            host = self._addresses.placement[process]
            hello = self._sessions[host].hello
            known = format_of_host(hello)
            needed = max(format_of_config(configs[process]), 1 if process == PLANT else of_sensors)
            if needed > known:
                raise self._scenario.document.refusal(
                    ("hosts", host),
                    f"host {host} has hopsight {hello['version']}, which is too old for what this scenario "
                    f"asks of {process}: it knows format {known}, and that needs format {needed}. "
                    f"Install hopsight {hopsight.__version__} there, as on this machine.",
                )

    def most_spawned(self) -> int:
        """The most processes on one host that each load the libraries for themselves."""
        spawning = [session for session in self._sessions.values() if session.hello.get("spawns")]
        return max((len(session.ports) for session in spawning), default=0)

    def start(self, name: str, config: NodeConfig | PlantConfig | None = None) -> None:
        """With no config, it starts the process again."""
        if config is not None:
            self._configs[name] = config
        session = self._sessions[self._addresses.placement[name]]
        plain = to_plain(self._configs[name])
        if session.hello.get("shares"):
            plain = session.connection.shared.refer(plain)
        session.connection.send("start", name=name, config=plain)

    def set_orphan_cleanup(self, folder: str, keys: str | None) -> None:
        """What this machine's supervisor is to tidy up if the launcher is killed."""
        self._sessions[LOCAL].connection.send("legacy", folder=folder, keys=keys)

    def events(self) -> Iterator[Logged | Exited | HostLost | HostBack]:
        """What has happened since the last call."""
        while not self._inbox.empty():
            yield from self._take(self._inbox.get())
        if self._closed:
            return
        now = time.monotonic()
        for name, seconds in self.quiet_hosts().items():
            if seconds > self._silence_seconds + 2:  # its supervisor has given up by now
                self._sessions[name].give_up(f"has been silent for {self._silence_seconds:g} s")
                yield self._lost(name)
        for name in list(self._reconnections):
            self._try_again(name, now)

    def quiet_hosts(self) -> dict[str, float]:
        """The hosts that are out of reach and not yet lost, with the seconds since each was heard."""
        now = time.monotonic()
        return {
            name: now - session.connection.heard
            for name, session in self._sessions.items()
            if session.host.via
            and session.state is HostState.READY
            and now - session.connection.heard > _QUIET_SECONDS
        }

    def reconnect(self, host: str) -> None:
        """Tries to reach a lost host for run.wait_seconds. If that succeeds, `events` gives `HostBack`."""
        now = time.monotonic()
        self._reconnections[host] = _Reconnection(now + self._scenario.run.wait_seconds, now)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        for session in self._sessions.values():
            for connection in session.connections:
                connection.hang_up()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for session in self._sessions.values():
            for connection in session.connections:
                connection.close(deadline if session.state is HostState.READY else 0.0)

    def _connect(self, name: str) -> None:
        session = self._sessions[name]
        here = [process for process in self._processes if self._addresses.placement[process] == name]
        most_peers = max((len(self._addresses.peers[process]) for process in here), default=0)
        bind_order = {
            "addresses": {process: self._addresses.listen(process) for process in here},
            "ports": session.host.ports,
            "preload": self._preload,
            "remote": bool(session.host.via),
            "silence_seconds": self._silence_seconds,
            "files": files_for_peers(most_peers),
        }
        session.connect(bind_order)

    def _await_hosts(self, tell: Callable[[str], None]) -> None:
        reported = time.monotonic()
        deadline = reported + self._answer_seconds
        while pending := [
            name for name, session in self._sessions.items() if session.state is not HostState.READY
        ]:
            now = time.monotonic()
            if now > deadline:
                self._sessions[pending[0]].time_out(self._answer_seconds)
            if now - reported > _REPORT_SECONDS:
                reported = now
                tell(f"waiting for host {listing(pending)}")
            for name in pending:
                session = self._sessions[name]
                if session.state is HostState.DOWN:
                    raise self._refusal(name, session.problem)
                session.turn(now)
            with contextlib.suppress(queue.Empty):
                connection, message = self._inbox.get(timeout=0.05)
                if connection is self._sessions[connection.host].connection:
                    self._sessions[connection.host].take(message)
                if message["kind"] in ("hello", "bound"):  # a small computer then imports slowly
                    deadline = max(deadline, time.monotonic() + 2 * self._answer_seconds)

    def _take(self, received: Received) -> Iterator[Logged | Exited | HostLost | HostBack]:
        connection, message = received
        host = connection.host
        session = self._sessions[host]
        if message["kind"] == "log":
            yield Logged(message["name"], message["text"])
        elif self._closed or connection is not session.connection:
            return
        elif message["kind"] == "exit" and session.state is HostState.READY:
            how = f"{message['name']} (process {message['pid']} on host {host}) {message['status']}"
            yield Exited(message["name"], how, killed="killed" in message["status"])
        else:
            was_ready = session.state is HostState.READY
            session.take(message)
            if was_ready and session.state is HostState.DOWN:
                yield self._lost(host)
            elif session.state is HostState.READY and host in self._reconnections:
                del self._reconnections[host]
                yield HostBack(host)

    def _lost(self, host: str) -> HostLost:
        return HostLost(host, f"the connection to host {host} {self._sessions[host].problem}")

    def _try_again(self, host: str, now: float) -> None:
        session = self._sessions[host]
        reconnection = self._reconnections[host]
        if session.state is not HostState.DOWN:
            session.turn(now)
            allowed = self._answer_seconds * (1 if session.state is HostState.CONNECTING else 3)
            if now - reconnection.attempted > allowed:
                session.time_out(allowed)
        elif now > reconnection.until:
            del self._reconnections[host]
        elif now - reconnection.attempted > _RECONNECT_SECONDS:
            reconnection.attempted = now
            self._connect(host)

    def _require_addresses(self) -> None:
        addresses = self._addresses
        networks = {name: session.hello["network"] for name, session in self._sessions.items()}
        for process, peers in addresses.peers.items():
            here = addresses.placement[process]
            for peer in peers:
                there = addresses.placement[peer]
                apart = here in networks and there in networks and networks[here] != networks[there]
                if not apart or not is_loopback(addresses.seen_from(process, peer)):
                    continue
                if there == LOCAL and not self._scenario.hosts[LOCAL].address:
                    raise self._needs_address(here, there)  # ours follows from the route to that address
                raise self._needs_address(there, here)

    def _needs_address(self, host: str, other: str) -> Refused:
        remedy = f"Give it an `address` that {other} can reach."
        return self._refusal(host, f"it shares no loopback with host {other}. {remedy}")

    def _refusal(self, host: str, problem: str) -> Refused:
        return self._scenario.document.refusal(("hosts", host), f"host {host}: {problem}")
