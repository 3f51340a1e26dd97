"""How the numerical kernels are compiled, and where their machine code is kept."""

import contextlib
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
from llvmlite.binding import Linkage
from numba.core import caching, codegen, compiler, compiler_lock, serialize

from dctmpc.cache import KERNELS, cache_folders
from dctmpc.files import atomic
from dctmpc.kernel_keys import kernel_key

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. The flags that assume away NaN and infinity stay off,
# because a certificate has to notice both.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
_KEPT_SECONDS = 30 * 86_400  # after an entry's last use
_CHECKSUM_BYTES = 32
_TURN_SECONDS = 300  # for another process to compile the same kernel


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return _compiled(function, forceinline=False, _nrt=True)  # both would otherwise follow the first caller's


def inlined(function: Function) -> Function:
    """A small kernel that is merged into its callers' loops."""
    return _compiled(function, forceinline=True, _nrt=True)


def part(function: Function) -> Function:
    """One step of a long kernel, at no cost for the call. It may not allocate or return an array.

    Only kernels can call it. It counts no references, which for a record of arrays would take longer than the step.
    """
    return _compiled(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options, pipeline_class=_Compiler)(function)
    dispatcher._cache = kept = _KernelCache(dispatcher)  # Numba's settings for its cache apply to the whole process
    compile_or_load = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with compiler_lock.global_compiler_lock, kept.turn(signature):
            return compile_or_load(signature)

    dispatcher.compile = in_turn
    return cast(Function, dispatcher)


class _Library(codegen.JITCodeLibrary):
    """A kernel that always calls its own copies of other kernels.

    Numba lets it call whichever copy the process loaded first. The copies order their sums differently, so results
    would depend on what had been compiled or run before.
    """

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # what callers get is cloned now, while its functions can still be merged
        self._finalized = False
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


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
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        paths = self._paths(signature)
        if not paths or result.library.has_dynamic_globals:  # those are addresses in this process
            return
        path, content = paths[-1], serialize.dumps(result._reduce())
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            _prune(path.parent)
            with atomic(path) as file:
                file.write(hashlib.sha256(content).digest() + content)

    def _paths(self, signature: Any) -> list[Path]:
        name = f"{self._dispatcher.__name__}-{kernel_key(self._dispatcher, signature)}.nbc"
        return [folder / KERNELS / name for folder in cache_folders()]


@cache
def _prune(folder: Path) -> None:
    """Once in each process that compiles. Other keys may be those of another installation, so only age counts."""
    for path in (*folder.glob("*.nbc"), *folder.glob("*.lock"), *folder.glob(".*.tmp")):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                path.unlink()
