import math

import numpy as np
import pytest

from dctmpc import load_process
from tests.orchestrator.written import HEATER, VAT, process_file
from workers.results.assessment import SimulationJudge


@pytest.mark.parametrize("size", [1, 3, 16])
def test_a_run_that_is_judged_in_chunks_has_the_results_of_the_whole_so_far(tmp_path, size):
    process, random, counts = load_process(process_file(tmp_path, HEATER)), np.random.default_rng(0), set()
    for _ in range(4):
        rows = [
            {"step": step, "x.T": random.uniform(0.5, 3.5), "x.used": random.uniform(-1, 16), "u.heat": heat}
            for step, heat in enumerate(random.uniform(0.5, 1.4, 17))
        ]
        judge = SimulationJudge(process, {"loss": 0.5})
        for first in range(0, 17, size):
            results = judge(rows[first : first + size])
            assert results == SimulationJudge(process, {"loss": 0.5})(rows[: first + size])
        assert math.isfinite(results["objective"])
        counts.add(results["violations"])
    assert 0 < min(counts) < max(counts) < 17


def test_a_violation_is_taken_back_once_an_open_range_has_grown_to_tolerate_it(tmp_path):
    judge = SimulationJudge(load_process(process_file(tmp_path, VAT)), {"gain": 1})
    levels = [1, -1e-5, 100, -1e-5, -1e-3]
    counts = [judge([{"step": step, "x.level": level}])["violations"] for step, level in enumerate(levels)]
    assert counts == [0, 1, 0, 0, 1]
