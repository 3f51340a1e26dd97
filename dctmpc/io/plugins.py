"""Import a user's own code, and carry it to wherever it has to run."""

import contextlib
import hashlib
import importlib
import modulefinder
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator

from dctmpc.errors import InputError
from dctmpc.io.cache import cache_folders, digest_of
from dctmpc.io.encoding import read_bytes
from dctmpc.io.files import atomic

MAX_BYTES = 200_000_000  # of one file

_own: dict[str, tuple[Path, int]] = {}  # the modules that came from users' folders, with their files' times
_folders: list[str] = []  # those that were put at the end of sys.path, the latest first
_OURS = ("dctmpc", "workers", "orchestrator")


def _checked(factory: str) -> str:
    if not re.fullmatch(r"[\w.]+:\w+", factory):
        raise ValueError("expected module:name, such as feeding:Pid for the class Pid in feeding.py.")
    return factory


Factory = Annotated[str, AfterValidator(_checked)]


class Code(NamedTuple):
    """A module with those that it imports from its folder, by path. An installed one has only its `digest`."""

    files: Mapping[str, bytes]
    digest: str

    def save(self, folder: Path) -> None:
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic(folder / name) as file:
                file.write(content)

    def is_in(self, folder: Path) -> bool:
        with contextlib.suppress(OSError):
            return all((folder / name).read_bytes() == content for name, content in self.files.items())
        return False

    def unpacked(self, folder: Path) -> Path:
        """The folder that it came from, if this machine has that and it is unchanged. Otherwise a copy."""
        if not self.is_in(folder):
            folder = (cache_folders() or [Path(tempfile.mkdtemp())])[-1] / "code" / self.digest
            if not self.is_in(folder):
                self.save(folder)
        return folder


def imported(factory: str, folder: Path, afresh: Iterable[str] = ()) -> Callable[..., Any]:
    """What `module:name` names. The module is looked for in the folder first.

    The modules in the files `afresh` run anew, so that nothing is left in them from another batch or another folder.
    """
    module, _, name = factory.partition(":")
    place = str(folder := folder.absolute())
    _forget_outdated(folder)
    for source in afresh:
        one = source.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        theirs = any(_file(sys.modules.get(one)) == Path(other, source) for other in (place, *_folders))
        if theirs and one.partition(".")[0] not in _OURS:
            del sys.modules[one]
    sys.path.insert(0, place)
    before = set(sys.modules)
    try:
        loaded = importlib.import_module(module)
    except (Exception, SystemExit) as error:  # importing runs the user's code
        remedy = f"Put {module}.py beside the campaign file, or its folder on PYTHONPATH."
        remedy = "Correct it." if _has(folder, module) else remedy
        raise InputError(f"{factory} cannot be imported ({type(error).__name__}: {error}). {remedy}") from None
    finally:  # It may import its neighbours later, but must not shadow what dctmpc does.
        sys.path.remove(place)
        if place in _folders or place not in sys.path:
            _folders[:] = dict.fromkeys([place, *_folders])
            sys.path[:] = [other for other in sys.path if other not in _folders] + _folders
        for new in set(sys.modules) - before:
            if _has(folder, new) and (file := _file(sys.modules[new])).is_relative_to(folder):
                _own[new] = file, file.stat().st_mtime_ns
    if (own := folder / f"{module}.py").is_file() and not (_file(loaded).is_file() and own.samefile(_file(loaded))):
        raise InputError(f"{own} has the name of a module that is in use already. Rename it.")
    if not callable(found := getattr(loaded, name, None)):
        raise InputError(f"{factory} is no function or class. Check the name after the colon.")
    return found


def code_of(factory: str, folder: Path, data: Sequence[str] = ()) -> Code:
    """With the `data` files, which lie in the folder."""
    module, names = factory.partition(":")[0], list(data)
    imported(factory, folder := folder.absolute())
    if installed := module not in _own:
        source = _file(sys.modules[module])
    else:
        names += _modules(module, folder, tuple(_own.values()))
    files = {name: read_bytes(folder / name, MAX_BYTES) for name in sorted(set(names))}
    hashed = files | ({"": source.read_bytes()} if installed and source.is_file() else {})
    return Code(files, digest_of({name: hashlib.sha256(content).hexdigest() for name, content in hashed.items()}))


@lru_cache(16)
def _modules(module: str, folder: Path, _times: object) -> list[str]:
    """Those that it imports at its top, and those that its functions would."""
    finder = modulefinder.ModuleFinder([str(folder)])
    with contextlib.suppress(ImportError, SyntaxError, AttributeError):  # as for a package with no __init__.py
        finder.import_hook(module)
    found = [_file(one) for one in finder.modules.values()] + [_own[module][0]]
    found += [file for name, (file, _) in _own.items() if name.partition(".")[0] == module.partition(".")[0]]
    return [file.relative_to(folder).as_posix() for file in found if file.is_relative_to(folder)]


def _forget_outdated(folder: Path) -> None:
    """One program may run campaigns whose modules have the same name, or one whose module is edited in between."""
    importlib.invalidate_caches()
    rivals = {name: (file, time) for name, (file, time) in _own.items() if _has(folder, name)}
    if any(not (file.is_relative_to(folder) and _time(file) == time) for file, time in rivals.values()):
        for name in rivals:
            del _own[name]
            sys.modules.pop(name, None)


def _has(folder: Path, module: str) -> bool:
    top = folder / module.partition(".")[0]
    return top.is_dir() or top.with_suffix(".py").is_file()


def _file(module: object) -> Path:
    return Path(getattr(module, "__file__", None) or "")


def _time(file: Path) -> int | None:
    return file.stat().st_mtime_ns if file.is_file() else None
