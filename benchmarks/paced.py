"""Many paced reactors over encrypted OPC UA: their memory, and how late their inputs land.

python -m benchmarks.paced
"""

import argparse
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.peers.report import markdown_table, measured_on, milliseconds
from dctmpc.io import dump_yaml
from orchestrator import open_results

DCTMPC = [sys.executable, "-m", "orchestrator"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paced", description=__doc__)
    parser.add_argument("--reactors", type=int, default=48)
    parser.add_argument("--steps", type=int, default=12, help="of the penicillin batch, from its start")
    parser.add_argument("--step-seconds", type=float, default=8)
    options = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        campaign, out = _write_campaign(Path(scratch), options), Path(scratch) / "out"
        with subprocess.Popen([*DCTMPC, "serve", campaign], stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout is not None
                print(server.stdout.readline(), end="", file=sys.stderr)
                code, total, actor = _run(campaign, out)
            finally:
                server.terminate()
        if code:
            return code
        results = open_results(out)
        rows = [row for run in results.summary["run"].to_pylist() for row in results.trajectory(run).to_pylist()[:-1]]
    late = [row["late_seconds"] for row in rows if row["late_seconds"] is not None]
    figures = {
        "Memory of the whole campaign (PSS, peak)": f"{total / 1e9:.1f} GB",
        "An actor's own memory (USS, largest)": f"{actor / 1e6:.0f} MB",
        "From a step's start until its input is read back: median": milliseconds(float(np.median(late))),
        "99th percentile": milliseconds(float(np.percentile(late, 99))),
        "Worst": milliseconds(max(late)),
        "Missed deadlines": str(sum("deadline" in row["note"] for row in rows)),
        "Uncovered steps": f"{sum(row['status'] == 'recovery' for row in rows)} of {len(rows)}",
    }
    title = f"{options.reactors} reactors, {options.steps} steps of {options.step_seconds:g} s"
    print(markdown_table([title, ""], [list(item) for item in figures.items()]), measured_on(), sep="\n\n")
    return 0


def _write_campaign(folder: Path, options: argparse.Namespace) -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    process = (resources.files("dctmpc") / "process/library/penicillin.yaml").read_text("utf-8")
    (folder / "process.yaml").write_text(process.replace("steps: 100", f"steps: {options.steps}"), "utf-8")
    files = {"certificate": "own.der", "private_key": "own-key.pem", "server_certificate": "server.der"}
    plant = {"kind": "opcua", "url": f"opc.tcp://127.0.0.1:{port}", "step_seconds": options.step_seconds, **files}
    variants: list[dict[str, Any]] = [
        {"plant.nodes": {name: f"ns=2;s=R{i}.{name}" for name in "XSPVu"}, "plant.heartbeat": f"ns=2;s=R{i}.alive"}
        | {"name": f"R{i}", "plant.parameters.Y_xs": float(strain)}
        for i, strain in enumerate(np.linspace(0.34, 0.49, options.reactors))
    ]
    campaign = {
        "process": "process.yaml",
        "plant": plant | {"safe": {"u": 0}},
        "measurement": {"bound": {"X": 0.005, "S": 0.002, "P": 0.002, "V": 0.002}},
        "variants": {"list": variants},
    }
    (folder / "paced.yaml").write_text(dump_yaml(campaign), "utf-8")
    return str(folder / "paced.yaml")


def _run(campaign: str, out: Path) -> tuple[int, int, int]:
    """The exit code, the peak memory of all processes, and the most that one actor held alone."""
    total = actor = 0
    with subprocess.Popen([*DCTMPC, "run", campaign, "--out", str(out)], stdout=subprocess.DEVNULL) as run:
        root = psutil.Process(run.pid)
        while run.poll() is None:
            now = 0
            with suppress(psutil.Error):
                for process in (root, *root.children(recursive=True)):
                    memory = process.memory_full_info()
                    now += memory.pss
                    actor = max(actor, memory.uss if "ReactorActor" in " ".join(process.cmdline()) else 0)
            total = max(total, now)
            with suppress(subprocess.TimeoutExpired):
                run.wait(20)  # measuring memory is slow, and would itself make steps late
    return run.returncode, total, actor


if __name__ == "__main__":
    sys.exit(main())
