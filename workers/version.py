"""Which dctmpc a process runs, so that a campaign never mixes two."""

from __future__ import annotations

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

import dctmpc


def code_digest(*more: Path) -> str:
    """A digest of the code that an actor runs, and of `more` packages."""
    digest = hashlib.sha256()
    for package in (Path(dctmpc.__file__).parent, Path(__file__).parent, *more):
        for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
            digest.update(f"{name}\0{(package / name).read_text('utf-8')}\0".encode())
    return digest.hexdigest()[:12]


@cache
def code_version() -> str:
    """The package's version, and a digest of the code that an actor runs: `0.1.0 (code 3f2a9c0d41be)`."""
    try:
        version = metadata.version("dctmpc")
    except metadata.PackageNotFoundError:
        version = "of no installed version"
    return f"{version} (code {code_digest()})"
