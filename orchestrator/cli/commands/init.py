"""`dctmpc init`: write out the example campaigns that ship with the package."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from dctmpc import InputError
from orchestrator.cli.conventions import command_line
from orchestrator.cli.options import Destination


def init(folder: Destination) -> None:
    """Write the example campaigns to a folder."""
    for path in write_examples(folder):
        print(f"Wrote {path}")
    print(f"Next: {command_line('run', folder / 'penicillin.yaml', '--out', folder / 'results')}")


def write_examples(folder: Path) -> list[Path]:
    """Copy the examples to `folder`. If that would overwrite an edited file, copy nothing."""
    files = dict(_examples(resources.files("configs"), folder))
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path}: exists and differs from the example. Move it, or choose another folder.")
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}). Choose another folder.") from None
    return list(files)


def _examples(source: Traversable, target: Path) -> Iterator[tuple[Path, bytes]]:
    for entry in sorted(source.iterdir(), key=lambda entry: entry.name):
        if entry.name.startswith(("_", ".")) or entry.name == "py.typed":
            continue
        if entry.is_dir():
            yield from _examples(entry, target / entry.name)
        else:
            yield target / entry.name, entry.read_bytes()
