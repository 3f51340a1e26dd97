"""A hash of all that goes into a kernel's machine code.

Numba builds into a kernel the functions that it calls and the globals that they read, yet notices a change only in the
kernel's own file. No path is part of a key, so equal installations share their machine code.
"""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np

from dctmpc.io.cache import digest_of, source_digest

_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "DISABLE_JIT", "ENABLE_AVX", "OPT")


def kernel_key(function: Callable[..., Any], arguments: tuple[Any, ...], *, allocates: bool = True) -> str:
    """For these types of arguments, on this kind of processor."""
    source = function.__module__, function.__name__, source_digest(function.__module__)
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    target = [llvm.get_process_triple(), *(str(getattr(numba.config, name, None)) for name in _SETTINGS)]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list every processor's features
        target.append(numba.config.CPU_NAME or llvm.get_host_cpu_name())
        target.append(numba.config.CPU_FEATURES is None and llvm.get_host_cpu_features().flatten())
    return digest_of([source, str(arguments), list(map(_records, arguments)), allocates, tools, target])


def _records(kind: Any) -> list[Any]:
    """The text of a record's type leaves out its module and its fields, which a kernel reads by position."""
    own = [str(kind.instance_class), kind.fields] if isinstance(kind, numba.types.BaseNamedTuple) else []
    return [*own, *map(_records, getattr(kind, "types", ()))]
