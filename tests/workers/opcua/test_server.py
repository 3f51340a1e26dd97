import time

import pytest

from tests.workers.real.bench import SAFE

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
