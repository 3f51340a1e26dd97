"""Results that are slow to compute, kept on disk under a hash of all that affects them."""

import contextlib
import os
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from dctmpc.arrays import Array, load_archive, save_archive
from dctmpc.process.definition import digest_of


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("DCTMPC_CACHE") or Path(home) / "dctmpc")


@cache
def source_digest(*parts: str) -> str:
    """A hash of the library's code in these subpackages, so that an upgrade never reuses a stale entry."""
    root = Path(__file__).parent
    return digest_of([path.read_text("utf-8") for part in parts for path in sorted((root / part).glob("*.py"))])


def cached_arrays(kind: str, key: Any, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
    """Load the entry, or compute and store it. A damaged entry is rebuilt, and an unwritable cache is bypassed."""
    digest = digest_of(key)
    path = cache_folder() / f"{kind}-{digest}.npz"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))  # a second campaign waits for the first
        with contextlib.suppress(OSError, ValueError):
            header, stored = load_archive(path)
            if header == {"key": digest, "arrays": sorted(stored)}:
                return stored
        arrays = compute()
        with contextlib.suppress(OSError):
            save_archive(path, {"key": digest, "arrays": sorted(arrays)}, arrays)
        return arrays
