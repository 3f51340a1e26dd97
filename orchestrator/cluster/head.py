"""The process that owns an embedded Ray cluster: `python head.py FOLDER CORES`.

It runs as a script, in the environment that `embedded.py` prepares, and stops Ray when its standard input closes.
"""

import shutil
import sys
from pathlib import Path

OBJECT_STORE_BYTES = 256 * 2**20  # it holds only designs and chunks in flight


def main(folder: Path, cores: int) -> None:
    import ray

    try:
        ray.init(
            address="local",
            num_cpus=cores,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=OBJECT_STORE_BYTES,
            log_to_driver=False,
            _temp_dir=str(folder),
        )
        (folder / "address.tmp").write_text(ray.get_runtime_context().gcs_address)
        (folder / "address.tmp").replace(folder / "address")
        sys.stdin.buffer.read()
    finally:
        ray.shutdown()
        for pattern in ("*.err", "worker-*.out"):
            for log in sorted((folder / "session_latest" / "logs").glob(pattern)):
                lines = [line for line in log.read_text(errors="replace").splitlines() if not line.startswith(":")]
                if lines:
                    print(f"--- Ray's {log.name}", *lines[-200:], sep="\n")
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
