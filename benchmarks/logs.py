"""Time the reading of a long log against pandas.read_csv, and give its peak memory.

python -m benchmarks.logs [--rows 1000000]
"""

from __future__ import annotations

import argparse
import csv
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dctmpc.io import dump_yaml
from orchestrator.fitting.batches import load_batches

NAMES = [f"c{number}" for number in range(12)]
DATES = "%d.%m.%Y %H:%M:%S"
FORMS: dict[str, dict[str, Any]] = {
    "hours": {},
    "dates, decimal commas": {"sep": ";", "decimal": ","},
    "dates, all in quotes": {"quoting": csv.QUOTE_ALL},
}


def write(folder: Path, form: str, rows: int) -> None:
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 50, (rows, len(NAMES))).round(4), columns=NAMES)
    moments = pd.date_range("2031-03-14", periods=rows, freq="s")
    table.insert(0, "t", moments.strftime(DATES) if "dates" in form else (np.arange(rows) / 3600).round(6))
    table.to_csv(folder / "log.csv", index=False, **FORMS[form])
    process = {
        "time_unit": "h",
        "sample_time": 1,
        "steps": 300,
        "states": {name: {"initial": 1} for name in NAMES[1:]},
        "inputs": {NAMES[0]: {"bounds": [0, 50]}},
        "parameters": {"k": {"nominal": 1, "bounds": [0.1, 2]}},
        "derivatives": dict.fromkeys(NAMES[1:], f"k * {NAMES[0]}"),
        "objective": {"maximize": NAMES[1]},
    }
    (folder / "process.yaml").write_text(dump_yaml(process))


def ours(folder: Path, count: int) -> tuple[float, float]:
    """CPU seconds, and the peak of the whole process in MB."""
    log = {"file": "log.csv", "time": "t", "columns": {name: name for name in NAMES[:count]}}
    batches = {"process": "process.yaml", "batches": [{"start": "2031-03-14 00:00", "logs": [log]}]}
    (file := folder / "batches.yaml").write_text(dump_yaml(batches))
    start = time.process_time()
    load_batches(file)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def peer(folder: Path, form: str, count: int) -> float:
    """It is told the separator, the decimal mark and the form of the dates."""
    dates = {"parse_dates": ["t"], "date_format": DATES} if "dates" in form else {}
    start = time.process_time()
    pd.read_csv(folder / "log.csv", usecols=["t", *NAMES[:count]], **FORMS[form] | dates | {"quoting": 0})
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    print("| Log | Columns read | Seconds | ÷ pandas | Peak MB |\n|---|---|---|---|---|")
    afresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)  # so that each has its own peak
    with tempfile.TemporaryDirectory() as name, afresh as pool:
        for form in FORMS:
            pool.submit(write, folder := Path(name), form, rows).result()
            for count in (2, len(NAMES)):
                seconds, peak = pool.submit(ours, folder, count).result()
                ratio = seconds / pool.submit(peer, folder, form, count).result()
                print(f"| {form} | {count + 1} | {seconds:.1f} | {ratio:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
