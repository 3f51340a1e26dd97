"""The benchmark of plants that differ from their model, on its shortest campaign."""

import pytest

from benchmarks.mismatch.cli import main


@pytest.mark.slow
def test_a_decaying_catalyst_is_run_within_every_certified_interval_and_beside_the_peer(capsys):
    assert main(["--campaigns", "mismatch/dompc-cstr-decaying"]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| mismatch")]
    ours, peer = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    assert (ours[1], peer[1]) == ("dctmpc", "do-mpc with MHE")
    assert ours[3:8] == ["0"] * 5
    assert float(ours[2].rstrip("%")) >= 98
    assert float(peer[2].rstrip("%")) > 80
