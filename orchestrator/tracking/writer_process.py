"""What every process that writes to MLflow does as it starts."""

from __future__ import annotations

import io
import logging
import os
import sys
import threading
from collections.abc import Callable

from orchestrator.credentials import mask_secrets


class _Concealing(io.TextIOWrapper):
    """The writer's output, which is `dctmpc.log`. Libraries quote the URI in their errors."""

    def __init__(self, uri: str) -> None:
        super().__init__(sys.stderr.buffer, "utf-8", "backslashreplace", line_buffering=True)
        self._uri = uri

    def write(self, text: str) -> int:
        super().write(mask_secrets(text, self._uri))
        return len(text)


def set_up(uri: str, released: Callable[[], object]) -> None:
    """`released` is called from another thread, when the standard input closes."""
    sys.stdout = sys.stderr = _Concealing(uri)
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"  # it would fetch each run to print its address

    def watch_lifeline() -> None:
        os.read(sys.stdin.fileno(), 1)
        released()

    threading.Thread(target=watch_lifeline, daemon=True).start()
