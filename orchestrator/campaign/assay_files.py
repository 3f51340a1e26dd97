"""Where a campaign's assay files are, and that no two reactors take the same results for their own."""

from __future__ import annotations

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from dctmpc.io import Document
from workers.plant_settings import PlantSettings
from workers.real.settings import RealPlantSettings

_KEY = ".plant.assays.file"
_ADDRESS = {"url", "nodes", "factory", "options"}


def anchor_assay_files(document: Document, folder: Path) -> Document:
    """A deep copy in which each `plant.assays.file`, a variant's too, is an absolute path."""

    def anchored(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: anchored(item, f"{key}.{name}") for name, item in value.items()}
        if isinstance(value, list):
            return [anchored(item, key) for item in value]
        if key.endswith(_KEY) and isinstance(value, str) and value.strip() and "\0" not in value:
            return str(folder.absolute() / os.path.expanduser(value.strip()))  # noqa: PTH111 - it never raises
        return value

    return Document(anchored(document.data, ""), document.locations)


class AssayReaders:
    """The runs that read each file."""

    def __init__(self) -> None:
        self._by_file: dict[str, dict[str, RealPlantSettings]] = defaultdict(dict)

    def add(self, run: str, plant: PlantSettings) -> str | None:
        """Why this run may not read its file, if so. One that only advises may share its reactor's results."""
        if not isinstance(plant, RealPlantSettings) or (log := plant.assays) is None:
            return None
        readers = self._by_file[os.path.realpath(log.file)]
        for name, other in readers.items():
            one_reactor = plant.model_dump(include=_ADDRESS) == other.model_dump(include=_ADDRESS)
            if one_reactor and (plant.advisory or other.advisory):
                continue
            if other.assays and (column := log.shared_column(other.assays)):
                remedy = "Give each reactor its own file or columns, or pick its rows with plant.assays.select."
                return f"{name} and {run} would both take the column {column!r} of {log.file}. {remedy}"
        readers[run] = plant
        return None
