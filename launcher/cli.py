"""The `hopsight` command. Each subcommand imports what it needs, so that --help is instant."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

import hopsight
from hopsight.api import program
from hopsight.errors import Refused, RunFailed, in_command

from . import service
from .terminal.json_output import failed_summary, print_json, stdout_kept_clear
from .terminal.streams import prepare_streams

if TYPE_CHECKING:
    from hopsight import Run, Scenario

    from .terminal.progress import LiveView

FAILED = 1
REFUSED = 2
INTERRUPTED = 130
_Handler = TypeVar("_Handler", bound=Callable[..., Any])


class _UserPath(click.Path):
    """A path in which ~ is the home folder, also where the shell leaves it alone, as in --out=~/x."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(os.path.expanduser(value), param, ctx)


PATH = _UserPath(path_type=Path, readable=False)


class _Commands(click.Group):
    """The group of subcommands, which turns each kind of error into a message and an exit status."""

    def invoke(self, context: click.Context) -> Any:
        try:
            with in_command():
                return super().invoke(context)
        except Refused as refusal:
            _leave(REFUSED, str(refusal))
        except RunFailed as failure:
            kept = f"\nWhat was collected is in {failure.folder}" if failure.folder else ""
            _leave(FAILED, f"{failure}{kept}")
        except MemoryError:
            _leave(FAILED, "There is not enough memory. Reduce the model, the agents or --runs.")
        except KeyboardInterrupt:
            _leave(INTERRUPTED, "Interrupted.")

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


def _leave(status: int, message: str) -> None:
    from .terminal.text import console, say

    priority, style = (service.INFO, "") if status == INTERRUPTED else (service.ERROR, "red")
    say(console(stderr=True), service.with_priority(priority, message), style)
    sys.exit(status)


def _complete_scenario(context: click.Context, parameter: click.Parameter, begun: str) -> list[Any]:
    from click.shell_completion import CompletionItem

    from hopsight.scenario.examples import all_examples

    names = [CompletionItem(name) for name in all_examples() if begun and name.startswith(begun)]
    return names or [CompletionItem(begun, type="file")]


def _show_version(context: click.Context, parameter: click.Parameter, asked: bool) -> None:
    if not asked or context.resilient_parsing:
        return
    from hopsight.filters.kernel import why_unused

    try:
        reason = why_unused()
    except Refused as problem:
        raise click.UsageError(str(problem)) from None
    kernel = f"numpy ({reason})" if reason else "compiled"
    click.echo(f"hopsight, version {hopsight.__version__}\nkernel: {kernel}")
    context.exit()


def _takes_scenario(command: _Handler) -> _Handler:
    help_text = "Change a key, such as --set run.steps=100. The value is YAML. Repeatable."
    command = click.option("--set", "changes", multiple=True, metavar="KEY=VALUE", help=help_text)(command)
    return click.argument("scenario", shell_complete=_complete_scenario)(command)


_takes_out = click.option(
    "--out", type=PATH, metavar="DIR", help="A new or empty folder. By default one under runs/."
)
_takes_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else, on stdout.")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, and whether the compiled kernel is in use.",
)
def commands() -> None:
    """Distributed state estimation as a real networked system.

    SCENARIO is a YAML file or the name of an example. Try: hopsight run line3
    """


@commands.command()
@_takes_scenario
@_takes_out
@_takes_json
def run(scenario: str, changes: tuple[str, ...], out: Path | None, as_json: bool) -> None:
    """Start the plant server and one process per agent."""
    from .launch import launch

    _record(lambda view: launch(_load(scenario, changes), out, view), as_json)


@commands.command()
@_takes_scenario
@_takes_out
@_takes_json
def simulate(scenario: str, changes: tuple[str, ...], out: Path | None, as_json: bool) -> None:
    """Make the same run in one process, with the same numbers."""
    from hopsight.simulation.simulate import record_simulation

    _record(lambda view: record_simulation(_load(scenario, changes), out, view), as_json)


@commands.command()
@_takes_scenario
@click.option("--gains", type=PATH, metavar="FILE", help="Write each agent's steady gains as .npz or .mat.")
@_takes_json
def check(scenario: str, changes: tuple[str, ...], gains: Path | None, as_json: bool) -> None:
    """Say whether a scenario can work, and how well."""
    from hopsight.analysis.gains import require_gains_file, write_gains
    from hopsight.analysis.verification import verify

    from .terminal.tables import print_check

    if gains is not None:
        require_gains_file(gains)
    with stdout_kept_clear(as_json):
        verified = verify(_load(scenario, changes), progress=_view().tell, in_full=True)
    if gains is not None:
        write_gains(verified, gains)
        _view().tell(f"Wrote {gains}")
    verdict = verified.check
    for warning in verdict.warnings:
        _view().warn(warning)
    if as_json:
        print_json(verdict.as_dict())
    else:
        print_check(verdict)


@commands.command()
@_takes_scenario
@click.option("--runs", default=1, metavar="N", help="Monte Carlo runs for each method.")
@click.option("--methods", metavar="A,B", help="Only these. One of your own is FILE.py:CLASS.")
@click.option("--sweep", multiple=True, metavar="KEY=[A,B]", help="Compare once for each value of a key.")
@_takes_json
@click.option("--html", type=PATH, metavar="FILE", help="Also write a page with plots.")
def compare(
    scenario: str,
    changes: tuple[str, ...],
    runs: int,
    methods: str | None,
    sweep: tuple[str, ...],
    as_json: bool,
    html: Path | None,
) -> None:
    """Rank methods on the same noise and the same losses."""
    from hopsight.progress.bar import ProgressBar
    from hopsight.reporting.output import require_comparison_page, write_comparison
    from hopsight.simulation.monte_carlo import compare_methods

    from .terminal.comparison import print_comparison

    if len(sweep) > 1:
        raise Refused("--sweep takes one key. Run compare once for each value of the other, with --set.")
    loaded = _load(scenario, changes)
    if html is not None:
        require_comparison_page(html)
    bar = ProgressBar("Comparing", log=True)
    with stdout_kept_clear(as_json):
        result = compare_methods(loaded, runs, methods, sweep[0] if sweep else None, _view().warn, bar)
    if as_json:
        print_json(result.as_json())
    else:
        print_comparison(result)
    if html is not None:
        write_comparison(result, html)
        _view().tell(f"Wrote {html}")
    if result.has_failures and not result.ranked():
        sys.exit(FAILED)


@commands.command()
@_takes_scenario
@click.option("--out", type=PATH, metavar="FILE", help="Write the scenario with the fitted values.")
@click.option("--parameters", multiple=True, metavar="A,B", help="Also fit these of plant.parameters.")
@click.option("--keep-noise", is_flag=True, help="Leave Q and R as they are.")
@_takes_json
def fit(
    scenario: str,
    changes: tuple[str, ...],
    out: Path | None,
    parameters: tuple[str, ...],
    keep_noise: bool,
    as_json: bool,
) -> None:
    """Find the likeliest noise and parameters for a recording or a run."""
    from .fit import fit_command

    names = [name.strip() for listed in parameters for name in listed.split(",") if name.strip()]
    fit_command(scenario, changes, out, names, keep_noise, as_json)


@commands.command()
@click.argument("folder", type=PATH, metavar="DIR")
@click.argument("file", type=PATH)
@_takes_json
def smooth(folder: Path, file: Path, as_json: bool) -> None:
    """Write the estimates given the whole run, as .npz, .csv or .mat."""
    from .smooth import smooth_command

    smooth_command(_open(folder), file, as_json)


@commands.command()
@click.argument("folder", type=PATH, metavar="DIR")
@click.argument("file", type=PATH)
def export(folder: Path, file: Path) -> None:
    """Write a run as .npz, .csv, .parquet or .mat."""
    _open(folder).export(file)
    click.echo(f"Wrote {file}")


@commands.command()
@click.argument("folder", type=PATH, metavar="DIR")
def report(folder: Path) -> None:
    """Write DIR/report.html, a page with plots of a run."""
    click.echo(f"Wrote {hopsight.report(_open(folder))}")


@commands.command()
@click.argument("folder", type=PATH, metavar="DIR")
@_takes_json
def status(folder: Path, as_json: bool) -> None:
    """Say how a run is doing now. Exits with 1 if it is not all right."""
    from .watching.commands import status_command

    if not status_command(folder, as_json):
        sys.exit(FAILED)


@commands.command()
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--listen", metavar="HOST:PORT", help="By default 127.0.0.1:8470.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="Another name of this machine. Repeatable.")
def watch(folder: Path, listen: str | None, allow_host: tuple[str, ...]) -> None:
    """Serve a live page of a run, and metrics for Prometheus."""
    from .watching.commands import watch_command

    watch_command(folder, listen, allow_host)


@commands.command()
@click.argument("name", required=False, shell_complete=_complete_scenario)
def examples(name: str | None) -> None:
    """List the examples, or copy one here to edit."""
    from hopsight.scenario.examples import copy_example, headlines

    if name is not None:
        for file in copy_example(name):
            click.echo(f"Wrote {file}")
        return
    width = max(map(len, headlines()))
    for example, headline in headlines().items():
        click.echo(f"{example:{width}}  {headline}")


@commands.command()
@_takes_scenario
@click.option("--out", type=PATH, required=True, metavar="DIR", help="A new or empty folder.")
@click.option("--update", is_flag=True, help="Change the deployment in DIR, and say what to restart.")
@click.option("--rekey", multiple=True, metavar="NAME", help="With --update, give this process a new key.")
@_takes_json
def deploy(
    scenario: str, changes: tuple[str, ...], out: Path, update: bool, rekey: tuple[str, ...], as_json: bool
) -> None:
    """Write each process's config, key and systemd unit."""
    from .deploy import deploy_command

    deploy_command(scenario, changes, out, update, rekey, as_json)


@commands.command()
@click.argument("file", type=PATH)
def node(file: Path) -> None:
    """Run one node from its own config."""
    from hopsight.deployment.configs import NodeConfig
    from hopsight.util.interrupts import sigterm_as_interrupt

    with sigterm_as_interrupt():
        if program("node", "process").serve(_role(file, NodeConfig)):
            service.mark_finished()


@commands.command()
@click.argument("file", type=PATH)
def plant(file: Path) -> None:
    """Run the plant server from its own config."""
    from hopsight.deployment.configs import PlantConfig

    if program("plant_server", "process").serve(_role(file, PlantConfig)):
        sys.exit(INTERRUPTED)
    service.mark_finished()


@commands.command()
@click.argument("file", type=PATH)
@_takes_out
def collect(file: Path, out: Path | None) -> None:
    """Run the collector from its own config."""
    from hopsight.deployment.configs import CollectorConfig

    from .collect import collect as gather

    _record(lambda view: gather(_role(file, CollectorConfig), out, view))


@commands.command()
def schema() -> None:
    """Print the JSON Schema of a scenario, for editors."""
    from hopsight.scenario.schema import ScenarioFile

    print_json(ScenarioFile.model_json_schema() | {"title": "hopsight scenario"})


@commands.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands in a shell."""
    from click.shell_completion import shell_complete

    shell_complete(commands, {}, "hopsight", "_HOPSIGHT_COMPLETE", f"{shell}_source")


@commands.command(hidden=True)
def host() -> None:
    """Start this machine's processes for a launcher, which speaks on standard input."""
    from .hosts.supervisor import supervise

    supervise()


def main() -> None:
    # Before NumPy loads. Threads of its own would only fight the other nodes, and do not survive a fork.
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"], "1"))
    prepare_streams()
    service.file_crashes_as_errors()
    commands(prog_name="hopsight")


def _load(scenario: str, changes: tuple[str, ...]) -> Scenario:
    return hopsight.load(scenario, changes)


def _view() -> LiveView:
    from .terminal.progress import LiveView

    return LiveView()


def _record(record: Callable[[LiveView], Run], as_json: bool = False) -> None:
    from .terminal.tables import print_run

    try:
        with stdout_kept_clear(as_json), _view() as view:
            result = record(view)
    except RunFailed as failure:
        if as_json:
            print_json(failed_summary(failure))
        raise
    if as_json:
        print_json(result.summary)
        _view().tell(f"Stored in {result.folder}")
    else:
        print_run(result)
    if result.status == "interrupted":
        sys.exit(INTERRUPTED)
    has_unit = service.mark_finished()
    if result.unmet:
        _leave(service.UNMET if has_unit else FAILED, "\n".join(result.unmet))


def _open(folder: Path) -> Run:
    from hopsight.records.reader import read_run

    stored = read_run(folder)
    for sentence in stored.damage:
        _view().warn(sentence)
    if stored.status != "completed":
        _view().warn(f"This run's status is {stored.status}. It has {stored.steps:,} steps.")
    return stored


def _role(file: Path, kind: Any) -> Any:
    from hopsight.deployment.config_files import read_config

    from .hosts.process_setup import prepare_process

    config = read_config(file, kind)
    prepare_process(config.wire)
    return config
