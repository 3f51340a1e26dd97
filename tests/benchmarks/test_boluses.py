"""The benchmark of a block of mini-reactors."""

from benchmarks.boluses.cli import all_of


def test_a_step_for_all_lasts_until_the_busiest_worker_is_done():
    assert (all_of([3, 1, 1, 2], 2), all_of([3, 1, 1, 2], 1), all_of([3, 1], 4)) == (4, 7, 3)
