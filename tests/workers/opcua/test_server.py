import time

import pytest

from tests.orchestrator.written import VAT, process_file
from tests.workers.real.bench import SAFE, assayed, column, first_run, free_port
from workers.opcua.server import ServedReactor, open_laboratory
from workers.rows import standing_assays

pytestmark = pytest.mark.slow


def test_a_served_reactor_follows_stiff_equations_that_use_the_time(basin, serve, tmp_path):
    campaign, file = basin(step_seconds=0.1), tmp_path / "basin.yaml"
    file.write_text(file.read_text().replace("gain * pump - 0.05 * level", "1e7 * gain * (2 + pump * t - level)"))
    bench = serve(campaign)
    (reactor,) = bench.reactors
    reactor.began = time.monotonic()
    bench.until_step(4)
    bench.stop()
    assert reactor.plant.measure(reactor.step).state == pytest.approx([2 + SAFE * reactor.step], abs=1e-6)


@pytest.mark.paced
@pytest.mark.parametrize("name", ["lab.csv", "lab.xlsx"])
def test_a_served_laboratory_reports_late_and_a_definition_has_a_node(serve, drive, tmp_path, name):
    log = {"file": str(tmp_path / name), "time": "t (min)", "columns": {"level": {"column": "=mm", "scale": 0.001}}}
    plant = {"kind": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}", "security": "none", "assays": log}
    plant |= {"nodes": {"load": "ns=2;s=load", "flow": "ns=2;s=flow"}, "safe": {"flow": 0}, "initial": {"level": 1.5}}
    measurement = {"relative": {"level": 0.01, "load": 0.01}, "every": {"level": 2, "load": 2}}
    campaign = {
        "process": process_file(tmp_path, VAT, steps=4),
        "controller": {"kind": "profile", "inputs": {"flow": 1}},
        "plant": plant | {"step_seconds": 0.4, "settle_seconds": 0.05},
        "measurement": measurement | {"delay": {"level": 2, "load": 1}},
    }
    bench = serve(campaign)
    open_laboratory(bench.reactors)
    error, rows = drive(campaign).finish()
    assert error is None
    results = standing_assays(row.get("assays") for row in rows)
    assert [(time, value) for _, time, value in results] == [(t, pytest.approx(1.5 + t, rel=0.011)) for t in (0, 1)]
    assert [row["step"] for row in rows if "assays" in row] == [2, 4]
    nothing = float("nan")
    assert column(rows, "y.load") == pytest.approx([nothing, 3, nothing, 5], rel=0.011, nan_ok=True)
    assert column(rows, "drawn.load") == pytest.approx([nothing, 0, nothing, 1], nan_ok=True)
    assert not any("No good reading" in note for note in column(rows, "note"))


def test_the_simulator_replaces_no_assay_file_but_its_own(basin, tmp_path):
    spec = first_run(assayed(basin(), file := tmp_path / "lab.csv"))
    for _ in range(2):
        open_laboratory([ServedReactor(spec.process, spec.reactor)])
        assert len(file.read_text().splitlines()) == 2
    file.write_text(theirs := "drawn,level\n0,2.01\n")
    assert "left alone" in open_laboratory([ServedReactor(spec.process, spec.reactor)])[0]
    assert file.read_text() == theirs
