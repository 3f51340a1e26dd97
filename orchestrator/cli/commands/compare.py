"""`dctmpc compare`: rank the variants in output folders or in an MLflow experiment."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from dctmpc import InputError
from orchestrator.comparison import rank_variants, read_folders
from orchestrator.comparison.export import write_csv, write_json
from orchestrator.comparison.optima import with_optima
from orchestrator.comparison.printing import print_ranking
from orchestrator.store import Store
from orchestrator.store.trials import Trials
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from orchestrator.terminal.search import search_lines
from orchestrator.tracking.mlflow_reader import read_experiment


def compare(
    folders: Annotated[list[Path] | None, typer.Argument(metavar="[DIR]...", help="Output folders.")] = None,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help="An MLflow experiment instead.")] = None,
    tracking_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="The experiment's store. By default sqlite:///mlflow.db.")
    ] = None,
    optimum: Annotated[
        bool, typer.Option("--optimum", help="Add the share of each simulated plant's optimum. Takes seconds a plant.")
    ] = False,
    against: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add each variant's paired difference from this one.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the variants as CSV.")] = None,
    json: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the variants as JSON.")] = None,
) -> None:
    """Rank the variants of campaigns: by safety first, and then by their objective."""
    if bool(folders) == (experiment is not None):
        raise InputError("Name either output folders, as in `dctmpc compare DIR`, or one --experiment NAME.")
    if tracking_uri and folders:
        raise InputError("--tracking-uri: says where an --experiment is. Folders are compared without it.")
    exports = [(path, write) for path, write in ((csv, write_csv), (json, write_json)) if path]
    for path, _ in exports:  # before any optimum is waited for
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")
    if csv and json and csv.resolve() == json.resolve():
        raise InputError(f"{csv}: is named by both --csv and --json. Give each its own file.")

    outcomes = read_folders(folders or ()) if experiment is None else read_experiment(experiment, tracking_uri)
    if not outcomes:
        raise InputError("No run is listed yet. Wait for the campaign to start, or finish it with `dctmpc resume`.")
    rankings = rank_variants(with_optima(outcomes, ProgressDisplay().message) if optimum else outcomes, against)
    console = plain_console()
    searches = [f"{folder}: {line}" for folder in folders or () for line in search_lines(Trials.of(Store.open(folder)))]
    for index, ranking in enumerate(rankings):
        if index:
            console.print()
        print_ranking(console, ranking, against, searched=bool(searches))
    if len({ranking.goal.process for ranking in rankings}) < len(rankings):
        console.print("\nProcesses with one name but different definitions are ranked apart.")
    for line in searches:
        console.print(printable(line))
    for path, write in exports:
        write(path, rankings)
        console.print(f"Wrote {path}")
