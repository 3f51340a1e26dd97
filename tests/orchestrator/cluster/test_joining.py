import socket

import pytest

from dctmpc import InputError
from orchestrator.cluster import joining


def test_a_port_that_accepts_and_never_answers_does_not_hang(monkeypatch):
    monkeypatch.setattr(joining, "PROBE_SECONDS", 1)
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # keeps Ray's client on loopback
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0" * 64)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="No Ray head answers"):
        joining.check_joinable(f"127.0.0.1:{silent.getsockname()[1]}")
