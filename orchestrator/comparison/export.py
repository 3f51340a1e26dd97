"""Rankings as plain rows: for CSV, JSON and Python."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from dctmpc import InputError
from orchestrator.comparison.optima import with_optima
from orchestrator.comparison.outcomes import read_folders
from orchestrator.comparison.ranking import CONFIDENCE, Mean, Ranking, rank_variants
from orchestrator.store import FORMAT
from orchestrator.store.summary import typed_column

_COUNTS = (
    "violations",
    "uncertified_steps",
    "fallback_steps",
    "contradictions",
    "falsified",
    "estimated",
    "adapted_steps",
)
_FORMULA_STARTS = ("=", "+", "-", "@")


def compare(*folders: str | os.PathLike[str], optimum: bool = False, against: str | None = None) -> pa.Table:
    """Rank the variants of one or more campaigns, as `dctmpc compare` does: by safety, and then by their objective.

    Args:
        *folders: Output folders, whose campaigns need not have ended. A folder that is named twice counts once.
        optimum: Whether to fill in `ratio` and `share`, which set each finished simulation against the best that its
            plant allowed. That takes seconds for each distinct plant.
        against: A variant's name. It adds `difference`, the mean by which a variant's objective exceeds that one's
            on the same plants with the same noise, and `pairs`, the number of those.

    Returns:
        One row a variant, with the columns of the command's CSV and JSON files. Each process is ranked apart, with its
            best variant first.

    Raises:
        InputError: No folder is named, or one holds no campaign, or no run is paired with `against`.
    """
    if not folders:
        raise InputError("There is nothing to compare. Name one or more output folders.")
    outcomes = read_folders(folders)
    listed = rows(rank_variants(with_optima(outcomes, lambda _: None) if optimum else outcomes, against))
    return pa.table({name: _array(name, [row[name] for row in listed]) for name in (listed[0] if listed else ())})


def rows(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    """Every row has every column, with None where it has no value."""
    keys = dict.fromkeys(key for ranking in rankings for key in ranking.keys)
    paired = any(variant.differences for ranking in rankings for variant in ranking.variants)
    return [
        {
            "ranking": number,
            "process": ranking.goal.process,
            "goal": f"{'maximize' if ranking.goal.maximize else 'minimize'} {ranking.goal.heading}",
            **{name: getattr(variant, name) for name in ("rank", "verdict", "campaign", "name", "repeats", "finished")},
            **_interval("objective", variant.objective),
            **_interval("ratio", variant.ratio),
            **_interval("share", variant.share),
            **(_differences(variant.differences) if paired else {}),
            **{name: getattr(variant, name) for name in _COUNTS},
            **{key: variant.settings.get(key) for key in keys},
            "runs": list(variant.runs),
        }
        for number, ranking in enumerate(rankings, start=1)
        for variant in ranking.variants
    ]


def write_csv(path: Path, rankings: Sequence[Ranking]) -> None:
    listed, text = rows(rankings), io.StringIO()
    csv.writer(text).writerows(map(csv_cell, line) for line in (listed[0], *(row.values() for row in listed)))
    _write(path, text.getvalue())


def write_json(path: Path, rankings: Sequence[Ranking]) -> None:
    data = {"format": FORMAT, "confidence": CONFIDENCE, "variants": rows(rankings)}
    _write(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def _interval(name: str, mean: Mean | None) -> dict[str, float | None]:
    low = high = None
    if mean and mean.margin is not None:
        low, high = mean.value - mean.margin, mean.value + mean.margin
    return {name: mean.value if mean else None, f"{name}_lo": low, f"{name}_hi": high}


def _differences(values: Sequence[float]) -> dict[str, float | None]:
    return _interval("difference", Mean.of(values)) | {"pairs": len(values)}


def _array(name: str, values: list[Any]) -> pa.Array:
    estimated = name.startswith(("objective", "ratio", "share", "difference"))
    return pa.array(values, pa.float64()) if estimated else typed_column(name, values)


def csv_cell(value: object) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula. A negative number stays a number."""
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value, ensure_ascii=False)
    return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")) else value


def _write(path: Path, text: str) -> None:
    try:
        path.write_bytes(text.encode(errors="backslashreplace"))
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another file.") from None
