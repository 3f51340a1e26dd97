"""Hold every numerical library to one thread, then run the comparison."""

import os
import sys

if __name__ == "__main__":
    # The libraries read these as they load, so the import comes afterwards.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

    from benchmarks.peers.cli import main

    sys.exit(main())
