import pytest

from benchmarks.tracking import cli
from benchmarks.tracking.timing import Stages, Times
from orchestrator.tracking.jobs import Part
from orchestrator.tracking.mirror import Mirror
from tests.orchestrator.written import store_vats


@pytest.mark.slow
def test_a_stage_ends_when_its_last_run_has_reached_it(tmp_path):
    store = store_vats(tmp_path, 2)
    mirror, stages, reached = Mirror(store, f"sqlite:///{tmp_path / 'mlflow.db'}"), Stages(store), []
    for part in (Part.RESULTS, Part.ARTIFACTS, Part.CURVES):
        for run in store.manifest().runs:
            mirror.children.send(mirror.job(run, part))
            mirror.confirm(run)
            stages.look()
            reached.append(len(stages.moments))
    assert reached == [1, 2, 2, 3, 3, 4]


def test_several_writers_are_set_against_one_on_the_same_store():
    times = {
        ("sqlite", 1): Times(0.01, 0.01, 0.02, 0.05),
        ("postgresql", 1): Times(0.03, 0.01, 0.08, 0.1),
        ("postgresql", 2): Times(0.02, 0.01, 0.05, 0.1),
    }
    assert "| PostgreSQL | 2 | 20.0 ms | 10.0 ms | 50.0 ms | 100.0 ms | 1.50 |" in cli.render(times, 200)


def test_one_writer_is_not_compared_with_itself(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["--writers", "1"])
    assert "--writers from 2" in capsys.readouterr().err
