"""The `dctmpc` command."""

from __future__ import annotations

import io
import shlex
import shutil
import signal
import sys
from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from dctmpc import InputError, assess_model
from dctmpc.documents import Document
from orchestrator.campaign import Campaign, load_campaign, parse_override
from orchestrator.checking import check_campaign
from orchestrator.cluster import ClusterError
from orchestrator.display import ProgressDisplay, plain_console, printable
from orchestrator.examples import write_examples
from orchestrator.fits import model_overrides, print_fits
from orchestrator.launch import launch
from orchestrator.results import open_results
from orchestrator.signals import Interrupted
from orchestrator.store import Store
from orchestrator.table import print_summary
from orchestrator.tracking import serve_ui, tracking_problem

FAILED, BAD_INPUT = 1, 2

CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a campaign key. Repeatable.")
]

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dctmpc {metadata.version('dctmpc')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Run campaigns of reactors under adaptive tube MPC."""


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Write the example campaigns to a folder."""
    for path in write_examples(folder):
        print(f"Wrote {path}")
    print(f"Next: {_command('run', folder / 'penicillin.yaml', '--out', folder / 'results')}")


@app.command()
def run(
    campaign: CampaignFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder for the results. It must hold none yet.")],
    changes: Changes = None,
    workers: Annotated[int | None, typer.Option(help="Reactors to run at once. By default, one a core.")] = None,
    address: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster.")] = None,
    tracking_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="Log to this MLflow store, not to DIR/mlflow.db.")
    ] = None,
) -> None:
    """Run a campaign. Exits with 0 if every run finished, 1 if one failed, and 2 for bad input."""
    overrides = [parse_override(text) for text in changes or ()]
    if workers is not None:
        overrides.append(("workers", Document.from_python(workers, "--workers")))
    loaded = load_campaign(campaign, overrides)
    try:
        with ProgressDisplay() as display:
            store = launch(loaded, out, address, tracking_uri, display)
    except Interrupted as stop:
        print(f"Stopped by {stop}. The results so far are in {out}.", file=sys.stderr)
        raise typer.Exit(128 + stop.number) from None

    results, console = open_results(out), plain_console()
    print_summary(console, results.summary, _objective_heading(loaded))
    console.print(f"Results are in {out}")
    if problem := tracking_problem(store):
        print(f"Warning: {problem}", file=sys.stderr)
    elif not loaded.execution.tracking.enabled:
        pass
    elif uri := store.manifest().tracking_uri:
        console.print(f"They are in MLflow at {uri}, in the experiment {printable(loaded.name)}.")
    else:
        console.print(f"To open them in MLflow: {_command('ui', out)}")
    raise typer.Exit(0 if results.ok else FAILED)


@app.command()
def check(campaign: CampaignFile, changes: Changes = None) -> None:
    """Validate a campaign, list its runs and try each first plan. Exits with 1 if one cannot be certified."""
    loaded, console = load_campaign(campaign, [parse_override(text) for text in changes or ()]), plain_console()
    well = check_campaign(loaded, ProgressDisplay(), lambda line: console.print(printable(line)))
    raise typer.Exit(0 if well else FAILED)


@app.command()
def train(
    process: Annotated[str, typer.Argument(metavar="PROCESS", help="A built-in name, or a process file.")],
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A key of `model`, as model.hidden=[32].")
    ] = None,
) -> None:
    """Train a process's model and test it on fresh points. Exits with 1 if it fails the test."""
    (spec,) = load_campaign({"process": process}, model_overrides(changes or [])).runs()
    display = ProgressDisplay()
    fits = assess_model(spec.process, spec.reactor.settings.model, display.message)
    print_fits(plain_console(), spec.process, fits)
    raise typer.Exit(0 if all(fit.sound for fit in fits) else FAILED)


@app.command()
def ui(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")],
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="By default 5000, or any free port.")] = None,
) -> None:
    """Open a campaign's results in MLflow's interface, served on loopback."""
    store = Store.open(folder)
    if not serve_ui(store, port, lambda url: print(f"MLflow is at {url} (Ctrl-C stops it)", flush=True)):
        print(f"MLflow's server stopped. The cause is in {store.log_file}.", file=sys.stderr)
        raise typer.Exit(FAILED)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a run's name may not fit the terminal's encoding
    try:
        app(prog_name="dctmpc")
    except InputError as error:
        print(*map(printable, str(error).splitlines()), sep="\n", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except (ClusterError, OSError) as error:
        print(f"dctmpc stopped: {error}", file=sys.stderr)
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _objective_heading(campaign: Campaign) -> str:
    products = {spec.process.objective.maximize for spec in campaign.runs()}
    if len(products) > 1:
        return "objective"
    return f"final {product}" if (product := products.pop()) else "cost"


def _command(*arguments: str | Path) -> str:
    """A command to paste, spelt the way this one was called, since its folder may not be on the PATH."""
    program = Path(sys.argv[0])
    on_path = program.name != "dctmpc" or shutil.which("dctmpc") == str(program)
    if program.is_relative_to(Path.cwd()) and program.parent != Path.cwd():
        program = program.relative_to(Path.cwd())
    return shlex.join(["dctmpc" if on_path else str(program), *map(str, arguments)])
