"""What `dctmpc safe` and `resume` know of the equipment after a crash, and whose reactors they leave alone."""

import math
import time

import pytest
import typer

from dctmpc import InputError
from orchestrator import resume_campaign
from orchestrator.campaign import load_campaign
from orchestrator.cli.commands.safe import safe
from orchestrator.listener import Listener
from orchestrator.real import RealRun, claimed_plants
from orchestrator.running.preparation import record_campaign
from orchestrator.store import Store
from tests.workers.real.bench import SAFE, free_port, two_basins

pytestmark = pytest.mark.slow

ON = 0.75


def plants_of(store):
    return {record.run: RealRun.of(store, record) for record in store.records()}


@pytest.fixture
def crashed(tmp_path):
    """A folder whose batches had begun, as `run` leaves it when the machine fails."""

    def make(campaign):
        store = Store.create(tmp_path / "out")
        record_campaign(store, load_campaign(campaign), None, Listener())
        with claimed_plants(plants_of(store)) as runs:
            for run in runs:
                store.journal(run).append("start", origin=time.time())
        return store

    return make


def switch_on(bench):
    for reactor in bench.reactors:
        bench.call(reactor.set("pump", ON))


def exit_code_of_safe(store):
    with pytest.raises(typer.Exit) as done:
        safe(store.folder)
    return done.value.exit_code


def test_safe_finds_the_same_reactor_after_the_namespaces_were_renumbered(basin, serve, crashed):
    campaign = basin()  # by index, as ns=2
    bench = serve(two_basins(campaign))
    store = crashed(campaign)
    bench.stop()
    bench.start(bench.reactors[::-1])
    switch_on(bench)
    assert exit_code_of_safe(store) == 0
    assert bench.pump(0) == SAFE
    assert bench.pump(1) == ON


def test_safe_skips_only_the_reactor_that_another_campaign_holds(basin, serve, crashed, capsys):
    bench = serve(two_basins(basin()))
    store = crashed(bench.campaign)
    switch_on(bench)
    with claimed_plants({"theirs": RealRun(bench.specs[0].process, bench.specs[0].reactor.settings)}):
        assert exit_code_of_safe(store) == 1
    assert bench.pump(0) == ON
    assert bench.pump(1) == SAFE
    assert "A: nothing was written" in capsys.readouterr().out


def test_safe_is_not_put_off_by_a_dead_sensor_or_a_damaged_journal(basin, serve, crashed):
    bench = serve(two_basins(basin()))
    store = crashed(bench.campaign)
    switch_on(bench)
    bench.spoil(math.nan)
    store.journal("B").path.write_text("damaged\n")
    assert exit_code_of_safe(store) == 0
    assert bench.pump(0) == SAFE
    assert bench.pump(1) == SAFE


def test_a_resume_that_ends_before_it_drives_leaves_the_safe_input(basin, serve, crashed):
    bench = serve(basin())
    store = crashed(bench.campaign)
    switch_on(bench)
    with pytest.raises(InputError, match="No Ray cluster answers"):
        resume_campaign(store.folder, address=f"127.0.0.1:{free_port()}", after_gap=True)
    assert bench.pump() == SAFE


def test_a_reactor_that_is_unreachable_at_resume_is_locked_all_the_same(basin, serve, crashed):
    bench, warnings = serve(basin()), []
    store = crashed(bench.campaign)
    bench.stop()
    with claimed_plants(plants_of(store), warnings.append) as runs:
        bench.start()
        theirs = {"theirs": RealRun(bench.specs[0].process, bench.specs[0].reactor.settings)}
        with pytest.raises(InputError, match="another campaign"), claimed_plants(theirs):
            pass
    assert runs == ["run-001"]
    assert "tried again at each step" in warnings[0]


def test_an_unreachable_reactor_whose_actuators_were_never_stored_is_not_driven(basin, serve, crashed):
    bench, warnings = serve(basin()), []
    store = crashed(bench.campaign)
    (store.folder / "journals" / "run-001.jsonl.equipment").unlink()  # as in a folder of format 1
    bench.stop()
    with claimed_plants(plants_of(store), warnings.append) as runs:
        assert runs == []
    assert "left for the next resume" in warnings[0]
    bench.start()
    with claimed_plants(plants_of(store)) as runs:
        assert runs == ["run-001"]
