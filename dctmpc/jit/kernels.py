"""How the numerical kernels are compiled, and where their machine code is kept."""

import contextlib
import gc
import hashlib
import os
import pickle
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
from numba.core import caching, compiler, compiler_lock, serialize

from dctmpc.io.cache import KERNELS, cache_folders
from dctmpc.io.files import write_files
from dctmpc.jit.keys import kernel_key
from dctmpc.jit.linking import Callee, Merging, separating

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. The flags that assume away NaN and infinity stay off,
# because a certificate has to notice both.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
# The proof bounds each operation's rounding, so its arithmetic must run as it is written.
_AS_WRITTEN = "dctmpc.proof."
_KEPT_SECONDS = 30 * 86_400  # after an entry's last use
_CHECKSUM_BYTES = 32
_TURN_SECONDS = 300  # for another process to compile the same kernel


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. Python can call only these."""
    return _separate(function, _nrt=True, no_cpython_wrapper=False)


def routine(function: Function) -> Function:
    """A kernel that only kernels call. It may not allocate or return an array.

    It counts no references, which for a record of arrays would take longer than most routines do.
    """
    return _separate(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """A function that is merged into the kernels that call it, and may allocate."""
    return _merged(function, _nrt=True)


def part(function: Function) -> Function:
    """A routine that is merged into its callers, so that a call costs nothing."""
    return _merged(function, _nrt=False)


def _merged(function: Function, **options: Any) -> Function:
    options |= {"forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, _dispatcher(function, **options, pipeline_class=Merging))


def _dispatcher(function: Function, **options: Any) -> Any:
    """Numba would compile it once more for each constant that it is called with."""
    exact = {"fastmath": False} if function.__module__.startswith(_AS_WRITTEN) else {}
    dispatcher = numba.njit(**_OPTIONS | exact, **options)(function)
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: typed(tuple(map(numba.types.unliteral, arguments)), named)
    if options["no_cpython_wrapper"]:  # Numba would call a null pointer

        def refuse(*_: Any) -> None:
            raise TypeError(f"Only kernels can call {function.__name__}. Try kernel({function.__name__}.py_func).")

        dispatcher._insert, dispatcher._compile_for_args = lambda *_: None, refuse
    return dispatcher


def _separate(function: Function, **options: Any) -> Function:
    """Each option is given, since it would otherwise follow the first caller's."""
    pipeline = separating(lambda arguments: kernel_key(dispatcher, arguments))
    dispatcher = _dispatcher(function, **options, forceinline=False, pipeline_class=pipeline)
    dispatcher._cache = kept = _KernelCache(dispatcher)  # Numba's settings for its cache apply to the whole process
    compile_or_load = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with compiler_lock.global_compiler_lock, kept.turn(signature), _uncollected():
            entry = compile_or_load(signature)
            result = dispatcher.overloads[signature]
            result.library.callee = Callee(
                function.__module__, function.__name__, signature, result.fndesc.mangled_name
            )
            return entry

    dispatcher.compile = in_turn
    return cast(Function, dispatcher)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Python would spend a tenth of the time looking for garbage among the compiler's objects."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _KernelCache(caching.NullCache):
    """One file for each key, which appears whole or not at all. There is no index for two processes to race for."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @contextlib.contextmanager
    def turn(self, signature: Any) -> Iterator[None]:
        """Of the processes that miss a kernel at once, one compiles it and the others load that."""
        with contextlib.ExitStack() as stack:
            paths = [] if signature in self._dispatcher.overloads else self._paths(signature)
            with contextlib.suppress(OSError, NotImplementedError):  # no locks there, or the wait was too long
                if paths and not any(path.exists() for path in paths):
                    lock = paths[-1].with_name(f"turn-{paths[-1].stem}.lock")
                    stack.enter_context(filelock.FileLock(lock, _TURN_SECONDS))
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature):
            with contextlib.suppress(OSError):
                stored = path.read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(content).digest():
                    with contextlib.suppress(OSError):
                        os.utime(path)
                    callees, result = pickle.loads(content)
                    if all(callee.loaded() for callee in callees):
                        return compiler.CompileResult._rebuild(context, *result)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        paths = self._paths(signature)
        if not paths or result.library.has_dynamic_globals:  # those are addresses in this process
            return
        path, content = paths[-1], serialize.dumps((list(result.library.callees), result._reduce()))
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            _prune(path.parent)
            write_files({path: hashlib.sha256(content).digest() + content})

    def _paths(self, signature: Any) -> list[Path]:
        name = f"{self._dispatcher.__name__}-{kernel_key(self._dispatcher, signature)}.nbc"
        return [folder / KERNELS / name for folder in cache_folders()]


@cache
def _prune(folder: Path) -> None:
    """Once in each process that compiles. Other keys may be those of another installation, so only age counts."""
    for path in (*folder.glob("*.nbc"), *folder.glob("*.lock"), *folder.glob("*.mark"), *folder.glob(".*.tmp")):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                path.unlink()
