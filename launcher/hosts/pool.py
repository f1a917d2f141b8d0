"""All the hosts of a run: checked before the start, and hung up on however it ends."""

from __future__ import annotations

import queue
import shlex
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import hopsight
from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.errors import Refused
from hopsight.scenario import Scenario
from hopsight.util.reserved_names import LOCAL
from hopsight.util.serialization import to_plain

from ..planning.addresses import Addresses, is_loopback
from .connection import Connection, Events, interpreters
from .protocol import PROTOCOL, SILENCE_SECONDS

_SSH_FAILED = 255
_CLOSE_SECONDS = 4.0


class HostPool:
    def __init__(self, scenario: Scenario, addresses: Addresses, warn: Callable[[str], None]) -> None:
        self._scenario, self._addresses, self._warn = scenario, addresses, warn
        self._events: Events = queue.SimpleQueue()
        self._connections: dict[str, Connection] = {}
        self._tried: list[Connection] = []
        self._networks: dict[str, str] = {}
        self._answering: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def prepare(self, processes: list[str], preload: list[str]) -> dict[str, int]:
        """Checks every host, and returns the port that each process is given there."""
        scenario, placement = self._scenario, self._addresses.placement
        untried = {
            name: interpreters(scenario.hosts[name])
            for name in {LOCAL, *map(placement.get, processes)}
            if name
        }
        for name in untried:
            self._connect(name, untried[name].pop(0))
        ports: dict[str, int] = {}
        seconds = max(scenario.run.stall_seconds, 5)
        deadline = time.monotonic() + seconds
        while pending := untried.keys() - self._answering:
            try:
                connection, event = self._events.get(timeout=max(deadline - time.monotonic(), 0.0))
            except queue.Empty:
                raise self._unreachable(min(pending), f"did not answer in {seconds:g} s", None) from None
            host = connection.host
            if event["kind"] == "hello":
                self._greeted(connection, event)
                wanted = {
                    name: self._addresses.listen(name) for name in processes if placement[name] == host.name
                }
                connection.send(
                    "bind", addresses=wanted, ports=host.ports, preload=preload, remote=bool(host.via)
                )
            elif event["kind"] == "bound":
                ports |= event["ports"]
                deadline = max(deadline, time.monotonic() + 2 * seconds)  # a small computer imports slowly
            elif event["kind"] == "loaded":
                self._answering.add(host.name)
            elif event["kind"] == "refused":
                raise self._refusal(
                    host.name, f"{event['reason']}\nIt was reached with: {connection.command}"
                )
            elif event["kind"] == "closed":
                if not untried[host.name] or event["status"] in (None, _SSH_FAILED):
                    raise self._unreachable(host.name, "could not start hopsight", event["status"])
                self._connect(host.name, untried[host.name].pop(0))
        self._require_addresses()
        return ports

    def start(self, name: str, config: NodeConfig | PlantConfig | None = None) -> None:
        """With no config, it starts the process again."""
        self._connections[self._addresses.placement[name]].send("start", name=name, config=to_plain(config))

    def set_orphan_cleanup(self, folder: str, keys: str | None) -> None:
        """What this machine's supervisor is to tidy up if the launcher is killed."""
        self._connections[LOCAL].send("legacy", folder=folder, keys=keys)

    def events(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each host's `log` and `exit` events, and `lost` once if its connection ends."""
        while not self._events.empty():
            connection, event = self._events.get()
            if event["kind"] == "closed":
                yield from self._lost(
                    connection, f"has ended ({' '.join(connection.output) or 'with no message'})"
                )
            else:
                yield connection.host.name, event
        for connection in self._connections.values():
            if connection.host.via and time.monotonic() - connection.heard > SILENCE_SECONDS + 2:
                yield from self._lost(connection, f"has been silent for {SILENCE_SECONDS:g} s")

    def close(self) -> None:
        connections, self._tried = self._tried, []
        for connection in connections:
            connection.hang_up()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for connection in connections:
            connection.close(deadline if connection.host.name in self._answering else 0.0)
        self._answering.clear()

    def _connect(self, host: str, python: str) -> None:
        self._connections[host] = Connection(self._scenario.hosts[host], python, self._events)
        self._tried.append(self._connections[host])

    def _lost(self, connection: Connection, how: str) -> Iterator[tuple[str, dict[str, Any]]]:
        if (name := connection.host.name) in self._answering:
            self._answering.discard(name)
            yield name, {"kind": "lost", "reason": f"the connection to host {name} {how}"}

    def _greeted(self, connection: Connection, hello: dict[str, Any]) -> None:
        name, versions = (
            connection.host.name,
            f"hopsight {hello['version']}, and this machine {hopsight.__version__}",
        )
        if hello["protocol"] != PROTOCOL:
            problem = f"it has {versions}, which cannot work together. Install the same on both."
            raise self._refusal(name, f"{problem}\nIt was reached with: {connection.command}")
        if hello["version"] != hopsight.__version__:
            self._warn(f"Host {name} has {versions}.")
        self._networks[name] = hello["network"]

    def _require_addresses(self) -> None:
        addresses, networks = self._addresses, self._networks
        for process, peers in addresses.peers.items():
            for peer in peers:
                here, there = addresses.placement[process], addresses.placement[peer]
                apart = here in networks and there in networks and networks[here] != networks[there]
                if apart and is_loopback(addresses.seen_from(process, peer)):
                    ours_is_derived = there == LOCAL and not self._scenario.hosts[LOCAL].address
                    blamed, other = (here, there) if ours_is_derived else (there, here)
                    remedy = f"Give it an `address` that {other} can reach."
                    raise self._refusal(blamed, f"it shares no loopback with host {other}. {remedy}")

    def _unreachable(self, name: str, what: str, status: int | None) -> Refused:
        via, lines = self._scenario.hosts[name].via, [f"it {what}."]
        for connection in self._tried:
            if connection.host.name == name:
                lines += [f"Tried: {connection.command}", *(f"  {line}" for line in connection.output)]
        remedies = []
        if via:
            remedies.append(
                f"Check that `{shlex.join([*via, 'true'])}` works at once, and asks for no password."
            )
        if status not in (None, _SSH_FAILED) or not via:
            remedies.append(
                f"Install hopsight there, and set hosts.{name}.python to the interpreter that has it."
            )
        return self._refusal(name, "\n".join(lines + remedies))

    def _refusal(self, host: str, problem: str) -> Refused:
        return self._scenario.document.refusal(("hosts", host), f"host {host}: {problem}")
