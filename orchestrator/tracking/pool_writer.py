"""A writer of the pool: `python -m orchestrator.tracking.pool_writer FOLDER CONNECTION`.

It answers one job after another, and ends the moment that its standard input closes.
"""

from __future__ import annotations

import gc
import os
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from orchestrator.store import Store
from orchestrator.tracking.jobs import Answer, Failure
from orchestrator.tracking.uri import URI_VARIABLE
from orchestrator.tracking.writer_process import set_up
from workers.actor import NICENESS


def main() -> None:
    os.nice(int(os.environ[NICENESS]))
    set_up(uri := os.environ[URI_VARIABLE], released=lambda: os._exit(0))
    from orchestrator.tracking.child_runs import ChildRuns
    from orchestrator.tracking.ledger import Ledger

    children = ChildRuns(Ledger(Store(Path(sys.argv[1])), uri))
    gc.freeze()  # or each collection walks all of MLflow's modules
    answer: Answer = []
    with Connection(int(sys.argv[2])) as connection, suppress(EOFError, ConnectionError):
        while True:
            connection.send(answer)
            job = connection.recv()
            try:
                answer = children.send(job)
            except Exception as error:
                answer = Failure.of(error)


if __name__ == "__main__":
    main()
