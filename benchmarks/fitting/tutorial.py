"""Write the tutorial's logs: `python -m benchmarks.fitting.tutorial culture.yaml configs/logs`."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.fitting.logs import varied, write_batch
from dctmpc import load_process

TRUTH, SCATTER = np.array([0.26, 0.48]), 0.004  # mu_max and Y, and the share by which they vary between batches


def write_logs(process_file: Path, folder: Path) -> None:
    process, rng = load_process(process_file), np.random.default_rng(0)
    feed = 0.008 * np.exp(0.18 * process.sample_time * np.arange(process.steps))[:, None]
    for number in range(1, 6):
        truth, inputs = TRUTH * rng.normal(1, SCATTER, 2), varied(feed, process, rng).round(4)
        write_batch(folder / f"batch-{number}", process, truth, inputs, np.array([0.02, 0.02, 0.001]), rng)


if __name__ == "__main__":
    write_logs(*map(Path, sys.argv[1:]))
