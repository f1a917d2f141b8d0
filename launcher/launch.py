"""`run`: check the hosts, start every process, and collect until the run is over."""

from __future__ import annotations

import os
import time
from contextlib import ExitStack
from pathlib import Path

from hopsight.analysis.verification import verify
from hopsight.errors import Refused
from hopsight.observers.registry import observer_class
from hopsight.records.folder import require_unused
from hopsight.records.progress import ProgressListener
from hopsight.records.reader import Run
from hopsight.records.recorder import Recorder
from hopsight.scenario import Scenario
from hopsight.sources import source_class
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import COLLECTOR, LOCAL, PLANT
from hopsight.wire.transport import Transport

from .collector.collector import Collector
from .hosts.pool import HostPool
from .hosts.process_setup import raise_file_limit
from .hosts.restart_policy import RestartPolicy
from .planning.addresses import Addresses
from .planning.external import external_ports, write_external
from .planning.plan import Plan
from .planning.ports import bind_all


def launch(scenario: Scenario, out: Path | None, progress_listener: ProgressListener) -> Run:
    if os.name != "posix":
        raise Refused("`run` forks, which Windows cannot. Use WSL, or `simulate`, with the same numbers.")
    since = time.monotonic()
    require_unused(out)
    verified = verify(scenario)
    design_seconds = time.monotonic() - since
    addresses = Addresses(scenario, scenario.placement | {COLLECTOR: LOCAL})
    for warning in (*verified.check.warnings, *addresses.warnings()):
        progress_listener.warn(warning)
    ours = [name for name in (PLANT, *scenario.agents) if name not in scenario.external]
    raise_file_limit()
    with ExitStack() as stack:
        try:
            listeners = bind_all({COLLECTOR: addresses.listen(COLLECTOR)}, scenario.hosts[LOCAL].ports)
        except Refused as problem:
            raise scenario.document.refusal(("hosts", LOCAL), f"host {LOCAL}: {problem}") from None
        listener = stack.enter_context(listeners[COLLECTOR])
        pool = stack.enter_context(HostPool(scenario, addresses, progress_listener.warn))
        ports = {COLLECTOR: listener.getsockname()[1]} | pool.prepare(ours, _imports(scenario))
        ports = external_ports(scenario, addresses, ports, stack)
        plan = Plan(verified, addresses, ports, scenario.external, design_seconds)
        del verified  # its agents were only a rehearsal
        keys, instructions = write_external(scenario, plan, stack)
        asked = stack.enter_context(Interrupts())
        recorder = Recorder(plan.collector.metadata, out, progress_listener, with_own_log=ours)
        transport = Transport(plan.collector.wire, scenario.model.n, recorder.warn, listener.detach())
        stack.callback(transport.close, 0.2 * bool(scenario.external))
        collector = Collector(
            transport, plan.collector.timing, recorder, progress_listener, since, by_hand=False
        )
        restart_policy = RestartPolicy(scenario, pool, collector, recorder)
        pool.set_orphan_cleanup(str(recorder.path.absolute()), keys)
        for name in ours:
            pool.start(name, plan.processes[name])
        for instruction in instructions:
            progress_listener.instruct(instruction)
        try:
            while not collector.over and asked.count < 2:
                collector.turn()
                restart_policy.turn()
                if asked.count:
                    collector.stop()
        except BaseException as error:
            collector.fail("", f"The launcher failed: {error!r}")
            raise
        finally:
            reason = collector.dismiss()
            reason += restart_policy.final_output()
            pool.close()
            restart_policy.take_logs()
            run = collector.finish(reason)
        return run


def _imports(scenario: Scenario) -> list[str]:
    observer = observer_class(scenario.options.method)
    sources = {
        source_class(spec.type).__module__ for spec in (scenario.plant.source, *scenario.own_sources.values())
    }
    return [observer.__module__, *observer.imports, *sources]
