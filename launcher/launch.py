"""`run`: check the hosts, start every process, and collect until the run is over."""

from __future__ import annotations

import os
import time
from contextlib import ExitStack
from pathlib import Path
from socket import socket

from hopsight.analysis.verification import verify
from hopsight.errors import Refused
from hopsight.observers.lookup import observer_class
from hopsight.records.folder import at_home, require_unused
from hopsight.records.reader import Run
from hopsight.records.writing.progress import ProgressListener
from hopsight.scenario import Scenario
from hopsight.sources import source_class
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import COLLECTOR, LOCAL, PLANT
from hopsight.wire.loop import drive
from hopsight.wire.sockets import Sockets

from .collector.collector import Collector
from .collector.opening import open_collector
from .hosts.pool import HostPool
from .hosts.process_setup import files_for_peers, require_files
from .hosts.restart_policy import RestartPolicy
from .planning.addresses import Addresses
from .planning.external import external_ports, write_external
from .planning.plan import make_plan, timing_for
from .planning.ports import bind_all

_FILES_PER_HOST = 3  # the pipes to its supervisor
_NOT_UNATTENDED = (
    "run.unattended has no effect under `run`, where every process ends with the launcher, and the run with "
    "the plant server. Use `hopsight deploy` for a cluster that heals by itself."
)


def launch(scenario: Scenario, out: Path | None, progress_listener: ProgressListener) -> Run:
    """Runs the scenario as a cluster. However it ends, none of its processes is left."""
    if os.name != "posix":
        raise Refused("`run` does not work on Windows. Use WSL, or `simulate`, with the same numbers.")
    since = time.monotonic()
    out = None if out is None else at_home(out)
    require_unused(out)
    addresses = Addresses(scenario, scenario.placement | {COLLECTOR: LOCAL})
    addresses.require_enough_ports()
    ours = [name for name in (PLANT, *scenario.agents) if name not in scenario.external]
    with ExitStack() as stack:
        listener = stack.enter_context(_bind_collector(scenario, addresses))
        pool = stack.enter_context(HostPool(scenario, addresses, ours, _imports(scenario)))
        pool.connect_here()
        verified = verify(scenario, progress=progress_listener.tell)
        design_seconds = time.monotonic() - since
        for warning in (*verified.check.warnings, *addresses.warnings()):
            progress_listener.warn(warning)
        if scenario.run.unattended:
            progress_listener.warn(_NOT_UNATTENDED)

        ports = pool.prepare(progress_listener.tell, progress_listener.warn)
        ports[COLLECTOR] = listener.getsockname()[1]
        ports = external_ports(scenario, addresses, ports, stack)
        timing = timing_for(scenario, design_seconds, unattended=False, spawned=pool.most_spawned())
        plan = make_plan(verified, addresses, ports, timing, by_hand=scenario.external)
        pool.require_new_enough(plan.processes)
        del verified  # its agents were only a rehearsal
        external = write_external(scenario, plan, stack)

        interrupts = stack.enter_context(Interrupts())
        collector, sockets = open_collector(
            plan.collector, out, progress_listener, since, socket=listener.detach(), with_own_log=ours
        )
        # An external node learns of the end from the collector alone, so that must reach it.
        stack.callback(sockets.close, 0.2 if scenario.external else 0.0)
        pool.set_orphan_cleanup(str(collector.recorder.path.absolute()), external.folder)
        for name in ours:
            pool.start(name, plan.processes[name])
        for instruction in external.instructions:
            progress_listener.instruct(instruction)
        return _collect(collector, sockets, pool, RestartPolicy(scenario, pool, collector, ours), interrupts)


def _bind_collector(scenario: Scenario, addresses: Addresses) -> socket:
    files = files_for_peers(len(addresses.peers[COLLECTOR])) + _FILES_PER_HOST * len(scenario.hosts)
    try:
        require_files(files)
        return bind_all({COLLECTOR: addresses.listen(COLLECTOR)}, scenario.hosts[LOCAL].ports)[COLLECTOR]
    except Refused as problem:
        raise scenario.document.refusal(("hosts", LOCAL), f"host {LOCAL}: {problem}") from None


def _imports(scenario: Scenario) -> list[str]:
    """The modules that this scenario's processes need, beyond those that every run does."""
    observer = observer_class(scenario.options.method)
    specs = (scenario.plant.source, *scenario.own_sources.values())
    sources = {source_class(spec.type).__module__ for spec in specs}
    return [observer.__module__, *observer.imports, *sorted(sources)]


def _collect(
    collector: Collector, sockets: Sockets, pool: HostPool, policy: RestartPolicy, interrupts: Interrupts
) -> Run:
    def is_cut_short() -> bool:
        policy.turn()
        if interrupts.count:
            collector.stop()
        return interrupts.count > 1

    try:
        drive(collector, sockets, is_cut_short)
    except BaseException as error:
        collector.fail("", f"The launcher failed: {error!r}")
        raise
    finally:
        collector.recorder.lost_hosts.update(policy.lost_hosts())
        reason = collector.dismiss() + policy.final_output()
        sockets.send()
        pool.close()
        policy.take_logs()
        run = collector.finish(reason)
    return run
