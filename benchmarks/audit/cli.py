"""Audit many processes, and print what was tried and what escaped."""

import argparse
import multiprocessing
import os
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.audit.search import Finding, audit_process


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 1 if any true path broke a claim."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.audit", description=__doc__)
    parser.add_argument("--processes", type=int, default=3400, help="How many to draw.")
    parser.add_argument("--first", type=int, default=0, help="The seed of the first.")
    parser.add_argument("--only-samples", action="store_true", help="Give no process `limits: always`.")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="How many to audit at once.")
    options = parser.parse_args(argv)
    seeds, findings = range(options.first, options.first + options.processes), list[Finding]()
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        for seed, found in zip(seeds, pool.imap(partial(_audit, samples=options.only_samples), seeds), strict=True):
            findings.append(found)
            if found.escape:
                print(f"Seed {seed}: a path {found.escape}.", flush=True)
    enclosed, proven, escapes = np.sum([(item.enclosed, item.proven, bool(item.escape)) for item in findings], axis=0)
    print(f"{len(seeds)} processes, {enclosed} enclosed steps, of which {proven} were proven. Escapes: {escapes}.")
    return int(escapes > 0)


def _audit(seed: int, *, samples: bool) -> Finding:
    return audit_process(seed, always=seed % 2 == 1 and not samples, jumping=seed % 3 == 2)
