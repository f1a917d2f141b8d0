"""`run`: check the hosts, start every process, and collect until the run is over."""

from __future__ import annotations

import os
import time
from contextlib import ExitStack
from pathlib import Path

from hopsight.errors import Refused
from hopsight.interrupts import Interrupts
from hopsight.names import COLLECTOR, LOCAL, PLANT
from hopsight.observers import observer_class
from hopsight.records.folder import require_unused
from hopsight.records.progress import Watcher
from hopsight.records.reader import Run
from hopsight.records.recorder import Recorder
from hopsight.scenario import Scenario
from hopsight.sources import source_class
from hopsight.verification import verify
from hopsight.wire.post import Post

from .addresses import Addresses
from .collector import Collector
from .external import external_ports, write_external
from .hosts.fleet import Fleet
from .listeners import bind_all
from .overseer import Overseer
from .plan import Plan
from .process_setup import raise_file_limit


def launch(scenario: Scenario, out: Path | None, watcher: Watcher) -> Run:
    if os.name != "posix":
        raise Refused("`run` forks, which Windows cannot. Use WSL, or `simulate`, with the same numbers.")
    since = time.monotonic()
    require_unused(out)
    verified = verify(scenario)
    design_seconds = time.monotonic() - since
    addresses = Addresses(scenario, scenario.placement | {COLLECTOR: LOCAL})
    for warning in (*verified.check.warnings, *addresses.warnings()):
        watcher.warn(warning)
    ours = [name for name in (PLANT, *scenario.agents) if name not in scenario.external]
    raise_file_limit()
    with ExitStack() as stack:
        try:
            listeners = bind_all({COLLECTOR: addresses.listen(COLLECTOR)}, scenario.hosts[LOCAL].ports)
        except Refused as problem:
            raise scenario.document.refusal(("hosts", LOCAL), f"host {LOCAL}: {problem}") from None
        listener = stack.enter_context(listeners[COLLECTOR])
        fleet = stack.enter_context(Fleet(scenario, addresses, watcher.warn))
        ports = {COLLECTOR: listener.getsockname()[1]} | fleet.prepare(ours, _imports(scenario))
        ports = external_ports(scenario, addresses, ports, stack)
        plan = Plan(verified, addresses, ports, scenario.external, design_seconds)
        del verified  # its agents were only a rehearsal
        keys, instructions = write_external(scenario, plan, stack)
        asked = stack.enter_context(Interrupts())
        recorder = Recorder(plan.collector.blueprint, out, watcher, with_own_log=ours)
        post = Post(plan.collector.wire, scenario.model.n, recorder.warn, listener.detach())
        stack.callback(post.close, 0.2 * bool(scenario.external))
        collector = Collector(post, plan.collector.timing, recorder, watcher, since, by_hand=False)
        overseer = Overseer(scenario, fleet, collector, recorder)
        fleet.bequeath(str(recorder.path.absolute()), keys)
        for name in ours:
            fleet.start(name, plan.processes[name])
        for instruction in instructions:
            watcher.instruct(instruction)
        try:
            while not collector.over and asked.count < 2:
                collector.turn()
                overseer.turn()
                if asked.count:
                    collector.stop()
        except BaseException as error:
            collector.fail("", f"The launcher failed: {error!r}")
            raise
        finally:
            reason = collector.dismiss()
            reason += overseer.last_words()
            fleet.close()
            overseer.take_logs()
            run = collector.finish(reason)
        return run


def _imports(scenario: Scenario) -> list[str]:
    observer = observer_class(scenario.options.method)
    sources = {
        source_class(spec.type).__module__ for spec in (scenario.plant.source, *scenario.own_sources.values())
    }
    return [observer.__module__, *observer.imports, *sources]
