"""An output folder's copies of custom controllers. Each original folder has its own, since names may recur."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from pathlib import Path

from dctmpc import ControllerSettings
from dctmpc.design.design import custom_code
from dctmpc.io import Document
from dctmpc.io.cache import digest_of
from dctmpc.io.plugins import Code
from orchestrator.campaign.processes import CODE_FOLDER, places_of
from orchestrator.store import Store
from workers.spec import ReactorSettings


def with_copies(store: Store, document: Document, default: Path, controllers: Iterable[ControllerSettings]) -> Document:
    """Store their code, and return the campaign that uses the copies. `default` is the folder where it names none."""
    stored, copies = Document(copy.deepcopy(document.data), document.locations), dict[Path, str]()
    for controller in controllers:
        if code := custom_code(controller):
            code.save(place := _copy_of(store, folder := Path(controller.folder)))
            copies[folder] = place.relative_to(store.folder).as_posix()
    for at in places_of(document, CODE_FOLDER):
        stored.get(at[:-1])[at[-1]] = copies.get(Path(document.get(at)), document.get(at))
    if default in copies and document.get(at := ("controller", "folder")) is None:
        return stored.assign(at, Document.from_python(copies[default], "the folder"))
    return stored


def as_launched(settings: ReactorSettings, store: Store) -> ReactorSettings:
    """With the folder's copy of a custom controller, if the original has gone or has changed."""
    if settings.controller.kind != "custom":
        return settings
    place = _copy_of(store, folder := Path(settings.controller.folder))
    files = [path for path in place.rglob("*") if path.is_file() and path.parent.name != "__pycache__"]
    if Code({path.relative_to(place).as_posix(): path.read_bytes() for path in files}, "").is_in(folder):
        return settings
    return settings.model_copy(update={"controller": settings.controller.model_copy(update={"folder": str(place)})})


def _copy_of(store: Store, folder: Path) -> Path:
    """It keeps the name, on which labels and seeds may depend. A copy of a copy keeps its whole place."""
    copied = folder.parent.parent.name == store.code.name
    return store.code / (folder.parent.name if copied else digest_of(str(folder))[:8]) / folder.name.replace("..", "up")
