"""Who talks to whom, on which address each process listens, and by which its peers reach it."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Iterator

from hopsight.errors import listing
from hopsight.scenario import Scenario
from hopsight.scenario.sections.hosts import Host
from hopsight.util.reserved_names import COLLECTOR, LOCAL, PLANT

from .ports import too_narrow

LOOPBACK = "127.0.0.1"
EVERYWHERE = "0.0.0.0"
DEFAULT_PORTS = (21_700, 22_799)  # where nobody is there to ask the system for free ones


class Addresses:
    """The addresses of a cluster. `placement` is the host of each process, the collector's too."""

    def __init__(self, scenario: Scenario, placement: dict[str, str]) -> None:
        self.placement = placement
        self._scenario = scenario
        self._hosts = scenario.hosts
        agents = list(scenario.agents)
        self.peers = {
            name: [*spec.info.neighbours, PLANT, COLLECTOR] for name, spec in scenario.agents.items()
        }
        self.peers |= {PLANT: [*agents, COLLECTOR], COLLECTOR: [*agents, PLANT]}
        # The address of this machine as each other host sees it, unless the scenario gives one.
        self._ours = {
            host: self._route_to(host)
            for host, other in self.host_links()
            if other == LOCAL and self._hosts[host].address and not self._hosts[LOCAL].address
        }
        self._listen = {process: self._choose(process) for process in self.peers}

    def on(self, host: str) -> list[str]:
        """The processes of a host."""
        return [process for process in self.peers if self.placement[process] == host]

    def host_links(self) -> set[tuple[str, str]]:
        """Pairs of different hosts of which the first connects to the second."""
        pairs = {
            (self.placement[process], self.placement[peer])
            for process in self.peers
            for peer in self.peers[process]
        }
        return {(host, other) for host, other in pairs if host != other}

    def listen(self, process: str) -> str:
        """The address on which a process listens."""
        return self._listen[process]

    def seen_from(self, process: str, peer: str) -> str:
        """The address by which a process reaches its peer."""
        if self._listen[peer] != EVERYWHERE:
            return self._listen[peer]
        here = self.placement[process]
        there = self.placement[peer]
        if here == there:
            return LOOPBACK
        return self._hosts[there].address or self._ours.get(here, LOOPBACK)

    def require_enough_ports(self) -> None:
        """Refuses a range that is too small, before our own processes can seem to be in each other's way."""
        for host in self._hosts.values():
            if host.ports is None:
                continue
            first, last = host.ports
            processes = [
                process
                for other in self._hosts.values()
                if port_space(other) == port_space(host)
                and other.ports
                and first <= other.ports[0] <= other.ports[1] <= last
                for process in self.on(other.name)
            ]
            if len(processes) > last - first + 1:
                raise self._scenario.document.refusal(
                    ("hosts", host.name, "ports"), too_narrow(first, last, processes)
                )

    def warnings(self) -> Iterator[str]:
        open_hosts = {self.placement[p] for p, address in self._listen.items() if not is_loopback(address)}
        if open_hosts and self.host_links() and not self._scenario.encryption:
            yield (
                f"network.encryption is off, and links leave the machine: anyone who can reach "
                f"{listing(sorted(open_hosts))} can read the data and forge it."
            )

    def _choose(self, process: str) -> str:
        host = self._hosts[self.placement[process]]
        if host.address == "localhost":
            return LOOPBACK
        if host.address is not None:
            # A name may resolve to loopback on the host itself, and to its real address everywhere else.
            return host.address if _is_literal(host.address) else EVERYWHERE
        if host.name != LOCAL:
            return LOOPBACK
        needed = {self._ours.get(self.placement[peer], LOOPBACK) for peer in self.peers[process]} - {LOOPBACK}
        return EVERYWHERE if len(needed) > 1 else next(iter(needed), LOOPBACK)

    def _route_to(self, host: str) -> str:
        """Connecting a UDP socket sends nothing, and shows which of our addresses the route uses."""
        address = self._hosts[host].address
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.connect((address, 9))
                ours = str(probe.getsockname()[0])
                return LOOPBACK if is_loopback(ours) else ours
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise self._scenario.document.refusal(
                ("hosts", host, "address"),
                f"host {host} cannot be reached at {address} ({cause}). Check the address and the network. "
                "If only the route back is unknown, give hosts.local.address.",
            ) from None


def is_loopback(address: str) -> bool:
    return address.startswith("127.") or address == "localhost"


def port_space(host: Host) -> str:
    """Equal for hosts that cannot both use the same port."""
    return LOOPBACK if host.address in (None, "localhost") else str(host.address)


def _is_literal(address: str) -> bool:
    try:
        ipaddress.IPv4Address(address)
    except ValueError:
        return False
    return True
