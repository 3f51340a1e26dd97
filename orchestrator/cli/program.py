"""The program: its commands, and how an error becomes a message and an exit code."""

from __future__ import annotations

import atexit
import gc
import io
import logging
import os
import signal
import sys
import warnings
from importlib import metadata
from typing import Annotated, Any

import typer
from threadpoolctl import threadpool_limits

from dctmpc import InputError
from dctmpc.errors import SetupWarning
from orchestrator.cli.commands.advise import advise
from orchestrator.cli.commands.certificate import certificate
from orchestrator.cli.commands.check import check
from orchestrator.cli.commands.compare import compare
from orchestrator.cli.commands.figures import figures
from orchestrator.cli.commands.fit import fit
from orchestrator.cli.commands.init import init
from orchestrator.cli.commands.manual import manual
from orchestrator.cli.commands.report import report
from orchestrator.cli.commands.resume import resume
from orchestrator.cli.commands.run import run
from orchestrator.cli.commands.safe import safe
from orchestrator.cli.commands.scale import scale
from orchestrator.cli.commands.serve import serve
from orchestrator.cli.commands.status import status
from orchestrator.cli.commands.sync import sync
from orchestrator.cli.commands.train import train
from orchestrator.cli.commands.ui import ui
from orchestrator.cli.conventions import BAD_INPUT, FAILED
from orchestrator.cluster import ClusterError
from orchestrator.terminal.display import printable

# In the order of --help.
COMMANDS = (
    init, fit, check, train, run, resume, status, compare, report, figures, sync, ui, scale,
    advise, manual, safe, serve, certificate,
)  # fmt: skip

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in COMMANDS:
    app.command(short_help=str(_command.__doc__).split(". ")[0].splitlines()[0].rstrip(".") + ".")(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dctmpc {metadata.version('dctmpc')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Run campaigns of reactors under adaptive tube MPC."""


_python_format = warnings.formatwarning


def _format_warning(message: Warning | str, category: type[Warning], *place: Any, **line: Any) -> str:
    if issubclass(category, SetupWarning):
        return f"Warning: {printable(str(message))}\n"
    return _python_format(message, category, *place, **line)


def main() -> None:
    warnings.formatwarning = _format_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a run's name may not fit the terminal's encoding
    logging.raiseExceptions = False  # a log on a full disk must not fill the terminal with tracebacks
    atexit.register(gc.freeze)  # or Python spends a second at the end looking for garbage among the libraries
    # The matrices are small, so further threads would only spin. IPOPT's library is loaded later.
    threadpool_limits(1)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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
