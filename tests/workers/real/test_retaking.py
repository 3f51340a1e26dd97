"""A resume takes the journal's last steps again, and comes to know what the controller knew."""

import time

import pytest

from dctmpc import Assay, AssayLimit
from tests.workers.real.bench import assayed
from tests.workers.real.pumps import Pump
from workers.real.assays import AssayFeed, Delivery
from workers.rows import doubted_samples, standing_assays

pytestmark = [pytest.mark.slow, pytest.mark.paced]


@pytest.fixture
def retaken(basin, reactor_for, journal, tmp_path, monkeypatch):
    """Runs a batch that gets these results by step, and resumes it with no saved state after each of its rows."""

    def run(results, wrap=lambda controller: controller):
        campaign = assayed(basin(steps=max(results) + 1, step_seconds=0.4, settle_seconds=0.02), tmp_path / "lab.csv")
        monkeypatch.setattr(AssayFeed, "deliver", lambda _, step: Delivery(results.get(step, []), [], []))
        monkeypatch.setattr(journal, "save_state", (states := []).append)
        assert reactor_for(campaign, Pump(), wrap).drive(time.time() + 0.2).error is None
        rows, lines = journal.rows(), journal.path.read_bytes().splitlines(keepends=True)
        for step, expected in enumerate(states):
            journal.path.write_bytes(b"".join(lines[: 2 * step + 3]))
            (resumed := reactor_for(campaign, Pump()))._sampler.close()
            controller = resumed._controller
            known = controller.load(expected.controller).knowledge
            assert controller.dump(resumed._state.knowledge) == controller.dump(known)
        return rows

    return run


def test_a_limit_is_a_limit_again(retaken):
    true, false = AssayLimit("level", 1, 1.5, "above"), AssayLimit("level", 2, 1, "below")
    rows = retaken({0: [first := Assay("level", 0, 2)], 1: [true], 2: [false]})
    assert standing_assays(row.get("assays") for row in rows) == [first, true, false]
    assert doubted_samples(rows) == [false]


class OutOfTime:
    """A controller whose `seconds` have always passed."""

    def __init__(self, controller):
        self._controller = controller

    def __getattr__(self, name):
        return getattr(self._controller, name)

    def step(self, state, sample, **options):
        return self._controller.step(state, sample, **options | {"seconds": -1})


@pytest.mark.parametrize("short", [False, True])
def test_a_search_for_a_wild_sample_goes_as_far_as_it_went(retaken, short):
    wild = Assay("level", 3, 0.9)
    rows = retaken({0: [Assay("level", 0, 2)], 3: [wild], 6: []}, *[OutOfTime] * short)
    assert ("Time ran out" in rows[3]["note"]) == short
    assert wild in doubted_samples(rows)
