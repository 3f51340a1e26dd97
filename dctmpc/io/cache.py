"""Results that are slow to compute, kept on disk under a hash of all that affects them."""

import contextlib
import hashlib
import json
import os
import re
import stat
import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from dctmpc.arrays import Array
from dctmpc.errors import SetupWarning
from dctmpc.io.files import load_archive, save_archive

KERNELS = "kernels"  # the subfolder for machine code
_IMPORT = re.compile(r"^ *(?:from|import) (dctmpc[\w.]*)", re.MULTILINE)


def cache_folders() -> tuple[Path, ...]:
    """Where entries are looked for. New ones go to the last, which is a spare if the user's cannot be written."""
    try:
        shared = os.environ.get("XDG_CACHE_HOME")
        chosen = os.environ.get("DCTMPC_CACHE") or Path(shared or Path.home() / ".cache") / "dctmpc"
    except RuntimeError:  # as in a container that runs under an unlisted user
        return _spare("This user has no home folder")
    return _with_spare(Path(chosen).absolute())


@cache
def _with_spare(folder: Path) -> tuple[Path, ...]:
    try:
        _try_writing(folder)
    except OSError as error:
        return folder, *_spare(f"The cache {folder} cannot be written ({error.strerror})")
    return (folder,)


@cache
def _spare(reason: str) -> tuple[Path, ...]:
    """A folder that this user's processes share, so that each actor need not compile for itself.

    Its name can be guessed and it holds machine code, so it must be the user's alone.
    """
    found: tuple[Path, ...] = ()
    outcome = "trained models and compiled code are not cached, which costs a minute in each process"
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"dctmpc-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            _try_writing(folder)
            found, outcome = (folder,), f"trained models and compiled code are kept only in the temporary {folder}"
    warnings.warn(f"{reason}, so {outcome}. Set DCTMPC_CACHE to a folder that can be written.", SetupWarning, 1)
    return found


def _try_writing(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def share_kernels(folder: Path) -> None:
    """Let an otherwise empty cache in `folder` use the present one's machine code, which is slow to compile."""
    for present in cache_folders()[-1:]:
        with contextlib.suppress(OSError):
            (present / KERNELS).mkdir(exist_ok=True)
            (folder / KERNELS).symlink_to(present / KERNELS)


@cache
def source_digest(module: str) -> str:
    """A hash of all the library's code that this module can run, so that an upgrade never reuses a stale entry."""
    return digest_of([_scanned(path)[0] for path in source_files(module)])


def source_files(module: str) -> list[Path]:
    """The module's file and those that it imports from the library, at any depth. A package counts whole."""
    found: set[Path] = set()
    waiting = [module]
    while waiting:
        place = Path(__file__).parents[2].joinpath(*waiting.pop().split("."))
        for path in set(place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]) - found:
            found.add(path)
            waiting += _scanned(path)[1]
    return sorted(found)


@cache
def _scanned(path: Path) -> tuple[str, list[str]]:
    """A hash of the file, and what it imports from the library."""
    return digest_of(text := path.read_text("utf-8")), _IMPORT.findall(text)


def cached_arrays(kind: str, key: Any, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
    """Load the entry, or compute and store it. A damaged entry is rebuilt, and an unwritable cache is bypassed."""
    digest = digest_of(key)
    if not (paths := [folder / f"{kind}-{digest}.npz" for folder in cache_folders()]):
        return compute()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            paths[-1].parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(paths[-1].with_suffix(".lock")))  # a second campaign waits for the first
        for path in paths:
            with contextlib.suppress(OSError, ValueError):
                header, stored = load_archive(path)
                if header == {"key": digest, "arrays": sorted(stored)}:
                    return stored
        arrays = compute()
        with contextlib.suppress(OSError):
            save_archive(paths[-1], {"key": digest, "arrays": sorted(arrays)}, arrays)
        return arrays


def digest_of(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:20]
