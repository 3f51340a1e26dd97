"""Measure what each run costs in MLflow, with one writer and with several, and print it in Markdown."""

import argparse
import os
import platform
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from importlib import metadata, util
from pathlib import Path

from benchmarks.peers.report import cpu_model, markdown_table, milliseconds
from benchmarks.tracking.stores import NO_POSTGRESQL, MlflowServer, postgresql_programs, postgresql_server
from benchmarks.tracking.timing import Times, time_logging
from orchestrator import run_campaign
from orchestrator.cluster import available_cores
from orchestrator.tracking.uri import OFFLINE, sqlite_uri

CAMPAIGN = {
    "process": "penicillin",
    "controller": {"kind": "profile", "inputs": {"u": 0.02}},
    "tracking": {"enabled": False, "report": False},
}
STORES = {"sqlite": "SQLite", "postgresql": "PostgreSQL", "server": "A server on PostgreSQL"}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracking", description=__doc__)
    parser.add_argument("--runs", type=int, default=150, metavar="N", help="default: 150")
    parser.add_argument("--writers", type=int, default=2, metavar="N", help="to compare with one; default: 2")
    parser.add_argument("--stores", nargs="+", choices=STORES, default=list(STORES), help="default: all")
    options = parser.parse_args(arguments)
    if options.runs < 1 or not 2 <= options.writers <= 64:
        parser.error("give --runs 1 or more, and --writers from 2 to 64")
    if set(options.stores) != {"sqlite"} and not (postgresql_programs() and util.find_spec("psycopg")):
        parser.error(f"it {NO_POSTGRESQL}, and run `make setup`. Or pass --stores sqlite")

    times = {}
    with tempfile.TemporaryDirectory(prefix="dctmpc-tracking-") as scratch:
        folder = Path(scratch)
        os.environ.update(OFFLINE, XDG_DATA_HOME=scratch)  # where PostgreSQL's artifacts go
        if not run_campaign({**CAMPAIGN, "repeats": options.runs}, folder / "campaign").ok:
            raise RuntimeError("A run failed.")
        for store, uri in _stores(folder, options.stores, options.writers):
            for writers in (1,) if store == "sqlite" else (1, options.writers):
                times[store, writers] = time_logging(folder / "campaign", folder / f"{store}-{writers}", uri, writers)
                print(f"{store}, {writers}: {times[store, writers]}", file=sys.stderr, flush=True)
    print(render(times, options.runs))
    return 0


def _stores(folder: Path, wanted: Sequence[str], workers: int) -> Iterator[tuple[str, str]]:
    """The URI of each, which is served until the next is asked for."""
    if "sqlite" in wanted:
        yield "sqlite", sqlite_uri(folder / "mlflow.db")
    for store in ("postgresql", "server"):
        if store in wanted and (programs := postgresql_programs()):
            with postgresql_server(programs, secrets.token_hex(), durable=True) as database:
                if store == "postgresql":
                    yield store, database
                    continue
                server = MlflowServer(database, folder, workers)
                try:
                    server.start()
                    yield store, server.uri
                finally:
                    server.kill()


def render(times: Mapping[tuple[str, int], Times], runs: int) -> str:
    header = ["For each run", "Writers", "Until comparable", "Artifacts", "Curves", "Writers' CPU", "Speed-up"]

    def clock(key: tuple[str, int]) -> float:
        return times[key].results + times[key].artifacts + times[key].curves

    rows = [
        [
            STORES[store],
            str(writers),
            *map(milliseconds, astuple(measured)),
            f"{clock((store, 1)) / clock((store, writers)):.2f}" if writers > 1 else "",
        ]
        for (store, writers), measured in times.items()
    ]
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("dctmpc", "mlflow"))
    machine = (
        f"{runs} runs. Measured on {cpu_model()}, {available_cores()} cores, {platform.system()}, with Python "
        f"{platform.python_version()}, {versions}. Load average over the last 5 minutes: {os.getloadavg()[1]:.1f}."
    )
    return "\n\n".join([markdown_table(header, rows), machine])
