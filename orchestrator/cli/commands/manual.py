"""`dctmpc manual`: take one real reactor out of its controller's hands, and give it back."""

from __future__ import annotations

from typing import Annotated

import typer

from dctmpc import InputError
from orchestrator.cli.conventions import command_line
from orchestrator.cli.options import Folder
from orchestrator.real.operator import give_back, take_over
from orchestrator.store import Store
from orchestrator.terminal.display import printable


def manual(
    folder: Folder,
    run: Annotated[str, typer.Argument(help="The reactor, by its run or its name.")],
    inputs: Annotated[list[str] | None, typer.Argument(metavar="[INPUT=VALUE]...", help="What to apply.")] = None,
    hold: Annotated[bool, typer.Option("--hold", help="Write nothing, and give no dose.")] = False,
    release: Annotated[bool, typer.Option("--release", help="Give it back to its controller.")] = False,
) -> None:
    """Put a real reactor on hold or on manual inputs, or give it back. That acts from its next step."""
    if bool(inputs) + hold + release != 1:
        raise InputError("Give one of INPUT=VALUE, --hold and --release.")
    store = Store.open(folder)
    if release:
        print(printable(give_back(store, run)))
    else:
        print(printable(take_over(store, run, inputs or [])))
        print(printable(f"To give it back: {command_line('manual', folder, run, '--release')}"))
