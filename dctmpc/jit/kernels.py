"""The decorators of the numerical kernels, and where their machine code is kept.

They use only Numba's public interface, unless `patch` knows this version of it. With NUMBA_DISABLE_JIT=1 they leave the
kernels as Python, for a debugger.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import numpy as np
from numba.extending import register_jitable

from dctmpc.io.cache import KERNELS, cache_folders, source_digest
from dctmpc.io.files import write_files
from dctmpc.jit.keys import kernel_key

Function = TypeVar("Function", bound=Callable[..., Any])

PATCHED = numba.__version__.startswith("0.68.")
if PATCHED:
    from dctmpc.jit import patch

_KEPT_SECONDS = 30 * 86_400  # after an entry's last use
_CHECKSUM_BYTES = 32
_TURN_SECONDS = 300  # for another process to compile the same kernel
_COMPILING = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. Python can call only these."""
    return _compiled(function, allocates=True, merged=False)


def routine(function: Function) -> Function:
    """A kernel that only kernels call. It may not allocate or return an array.

    It counts no references, which for a record of arrays would take longer than most routines do.
    """
    return _compiled(function, allocates=False, merged=False)


def inlined(function: Function) -> Function:
    """A function that is merged into the kernels that call it, and may allocate."""
    return _compiled(function, allocates=True, merged=True)


def part(function: Function) -> Function:
    """A routine that is merged into its callers, so that a call costs nothing."""
    return _compiled(function, allocates=False, merged=True)


def _compiled(function: Function, *, allocates: bool, merged: bool) -> Function:
    """Each option is given, since it would otherwise follow the first caller's.

    Unpatched, Numba makes many copies of a function. Only without `fastmath` do they all round alike.
    """
    options = {"_nrt": allocates, "forceinline": merged, "error_model": "numpy", "fastmath": False}
    if numba.config.DISABLE_JIT:
        compiled = _interpreted(function)
    elif PATCHED:
        compiled = patch.dispatcher_for(function, options)
        if not merged:
            _keep(compiled, patch.load_or_compile, allocates=allocates)
    elif allocates and not merged:
        compiled = numba.njit(**options)(function)
        _keep(compiled, _load_or_compile, allocates=allocates)
    else:
        compiled = register_jitable(**options)(function)
    compiled.py_func = function
    return cast(Function, compiled)


def _interpreted(function: Callable[..., Any]) -> Any:
    """Python's floats raise errors where machine code gives ∞ or NaN. NumPy's do not."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return _as_numpy(function(*map(_as_numpy, arguments), **named))

    return call


def _as_numpy(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_as_numpy, value))
    return np.float64(value) if isinstance(value, float) else value


def _load_or_compile(dispatcher: Any, arguments: Any, stored: bytes | None) -> bytes | None:
    """Returns what to store, if it compiled.

    Numba's own cache trusts damaged files, and its settings apply to the whole process. But it lies beside the
    function's file, so naming another file puts it in a scratch folder.
    """
    function, code = dispatcher.py_func, dispatcher.py_func.__code__
    with tempfile.TemporaryDirectory() as scratch:
        (source := Path(scratch, "dctmpc.py")).touch()
        os.utime(source, (0, 0))
        function.__code__ = code.replace(co_filename=str(source))
        dispatcher.enable_caching()
        function.__code__, folder = code, Path(dispatcher.stats.cache_path)
        for name, content in pickle.loads(stored).items() if stored else ():
            (folder / name).write_bytes(content)
        type(dispatcher).compile(dispatcher, arguments)
        files = {}
        for path in folder.glob("dctmpc.*"):
            files[path.name] = path.read_bytes()
            path.unlink()
        with contextlib.suppress(OSError):
            folder.rmdir()  # which NUMBA_CACHE_DIR moves out of the scratch folder
    return pickle.dumps(files) if dispatcher.stats.cache_misses[arguments] else None


def _keep(dispatcher: Any, load_or_compile: Callable[..., bytes | None], *, allocates: bool) -> None:
    """One file for each key, which appears whole or not at all. There is no index for two processes to race for."""
    source_digest(dispatcher.__module__)  # remembered from now, since the files may be edited before the first call

    def compile_once(arguments: Any) -> Any:
        with _COMPILING:
            if arguments not in dispatcher.signatures:
                name = f"{dispatcher.__name__}-{kernel_key(dispatcher, arguments, allocates=allocates)}.nbc"
                paths = [folder / KERNELS / name for folder in cache_folders()]
                with _turn(paths):
                    if (made := load_or_compile(dispatcher, arguments, _read(paths))) and paths:
                        _write(paths[-1], made)
            return type(dispatcher).compile(dispatcher, arguments)

    dispatcher.compile = compile_once


@contextlib.contextmanager
def _turn(paths: list[Path]) -> Iterator[None]:
    """Of the processes that miss a kernel at once, one compiles it and the others load that."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # no locks there, or the wait was too long
            if paths and not any(path.exists() for path in paths):
                stack.enter_context(
                    filelock.FileLock(paths[-1].with_name(f"turn-{paths[-1].stem}.lock"), _TURN_SECONDS)
                )
        yield


def _read(paths: list[Path]) -> bytes | None:
    for path in paths:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:_CHECKSUM_BYTES] == hashlib.sha256(content := stored[_CHECKSUM_BYTES:]).digest():
                with contextlib.suppress(OSError):
                    os.utime(path)
                return content
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        _prune(path.parent)
        write_files({path: hashlib.sha256(content).digest() + content})


@cache
def _prune(folder: Path) -> None:
    """Once in each process that compiles. Other keys may be those of another installation, so only age counts."""
    for path in (*folder.glob("*.nbc"), *folder.glob("*.lock"), *folder.glob("*.mark"), *folder.glob(".*.tmp")):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                path.unlink()
