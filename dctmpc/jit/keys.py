"""A hash of all that goes into a kernel's machine code.

Numba builds into a kernel the kernels that it calls and the values of the globals that they read, yet notices a change
only in the kernel's own file. This follows the names as Numba does, so there is no list of files to keep. No path is
part of a key, so equal installations share their machine code.
"""

import hashlib
import inspect
import linecache
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import is_jitted

_VERSIONED = {"numba", "numpy", *sys.stdlib_module_names}  # whose versions stand for their code
_COMPILER = [str(Path(__file__).with_name(name)) for name in ("kernels.py", "linking.py")]


def kernel_key(dispatcher: Any, signature: Any) -> str:
    """For a kernel with these types of arguments, on this kind of processor."""
    reached, waiting = {dispatcher: _own(dispatcher)[0]}, [dispatcher]
    while waiting:
        for callee in _own(waiting.pop())[1]:
            if callee not in reached:
                reached[callee] = _own(callee)[0]
                waiting.append(callee)
    arguments = getattr(signature, "args", signature)
    records = [_described(record, (), []) for kind in arguments for record in _records(kind)]
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__, *map(_file_digest, _COMPILER)
    target = dispatcher.targetctx.codegen().magic_tuple(), str(numba.config.OPT), numba.config.BOUNDSCHECK
    return _digest([list(reached.values()), str(signature), records, tools, target])


@cache
def _own(callee: Any) -> tuple[str, list[Any]]:
    """The hash of one kernel or helper, and the others that it names.

    Its bytecode counts as well as its file, which may have changed since it was imported.
    """
    function, callees = getattr(callee, "py_func", callee), list[Any]()
    codes = list(_nested(function.__code__))
    names = tuple(name for code in codes for name in code.co_names)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    values = _described([used, enclosed, function.__defaults__, getattr(callee, "targetoptions", {})], names, callees)
    bytecode = [(code.co_code, [c for c in code.co_consts if not isinstance(c, CodeType)]) for code in codes]
    return _digest([function.__module__, function.__qualname__, _source(function), bytecode, names, values]), callees


def _described(value: Any, names: tuple[str, ...], callees: list[Any]) -> object:
    """Plain data that changes with the value. `names` may be a module's attributes, and functions join `callees`."""
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _VERSIONED:
            return value.__name__
        rest = {name: tuple(other for other in names if other != name) for name in names if name in vars(value)}
        return {name: _described(vars(value)[name], others, callees) for name, others in rest.items()}
    if isinstance(value, dict):
        return {key: _described(item, names, callees) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple | list):
        return _described(type(value), names, callees), [_described(item, names, callees) for item in value]
    if not callable(value):
        return pickle.dumps(value) if isinstance(value, np.ndarray) else repr(value)
    name = (getattr(value, "__module__", None) or "builtins"), getattr(value, "__name__", "")
    if name[0].partition(".")[0] in _VERSIONED:
        return name
    if is_jitted(value) or isinstance(value, FunctionType):
        callees.append(value)
        return name
    return name, _source(value), getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})


def _records(kind: Any) -> Iterator[type]:
    """The named tuples in an argument. Its type's text leaves out their fields, which a kernel reads by position."""
    if isinstance(kind, numba.types.BaseNamedTuple):
        yield kind.instance_class
    if isinstance(kind, numba.types.BaseTuple):
        for part in kind.types:
            yield from _records(part)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _source(value: Any) -> str:
    """The hash of the whole file that defines it."""
    return _file_digest(getattr(inspect.getmodule(value), "__file__", None) or "")


@cache
def _file_digest(path: str) -> str:
    return _digest(linecache.getlines(path))


def _digest(data: object) -> str:
    return hashlib.sha256(repr(data).encode()).hexdigest()[:32]
