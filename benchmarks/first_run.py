"""Time the demo with every cache empty, and then `dctmpc check` on new four-state processes with its kernels."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.peers.report import markdown_table, measured_on
from benchmarks.published.cases import CAMPAIGNS, CEILINGS
from dctmpc.io.cache import KERNELS

FOUR_STATES = ["dompc-bioreactor", "dompc-cstr", "ethanol", "penicillin-lim", "yeast-sonnleitner"]


def timed(cache: Path, *arguments: str | Path) -> str:
    """The command's time on the clock. One that fails has none."""
    command, started = [sys.executable, "-m", "orchestrator", *map(str, arguments)], time.monotonic()
    print("Running dctmpc", *arguments[:2], file=sys.stderr)
    done = subprocess.run(
        command, env=os.environ | {"DCTMPC_CACHE": str(cache)}, stdout=subprocess.DEVNULL, check=False
    )
    return f"fails with code {done.returncode}" if done.returncode else f"{time.monotonic() - started:.1f} s"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_run", description=__doc__)
    parser.add_argument("--processes", nargs="*", choices=CEILINGS, default=FOUR_STATES, metavar="NAME")
    parser.add_argument("--kernels", type=Path, metavar="DIR", help="take this cache's kernels, and skip the demo")
    options, rows = parser.parse_args(argv), []
    with tempfile.TemporaryDirectory(prefix="dctmpc-first-") as scratch:
        cache = Path(scratch) / "cache"
        cache.mkdir()
        if options.kernels:
            (cache / KERNELS).symlink_to(options.kernels.absolute() / KERNELS)
        else:
            demo = CAMPAIGNS.parent / "penicillin.yaml"
            rows.append(["The demo, with an empty cache", timed(cache, "run", demo, "--out", Path(scratch) / "demo")])
        names = dict.fromkeys(options.processes)
        rows += [[f"`check` on {name}", timed(cache, "check", CAMPAIGNS / f"{name}.yaml")] for name in names]
    print(markdown_table(["Command", "On the clock"], rows), measured_on(), sep="\n\n")
    return int(any("fails" in outcome for _, outcome in rows))


if __name__ == "__main__":
    sys.exit(main())
