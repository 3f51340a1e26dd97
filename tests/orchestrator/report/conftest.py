"""One small campaign for all of the report's tests, folders derived from it, and a browser."""

import dataclasses
import os
import shutil

import numpy as np
import pyarrow as pa
import pytest

from orchestrator import open_results
from orchestrator.store import Store, read_parquet
from orchestrator.store.files import write_parquet
from tests.orchestrator.written import HEATER, process_file, store_campaign

ROOM = """
name: room $1 or $2
time_unit: min
sample_time: 1
steps: 10
states:
  T: {initial: 15, bounds: [0, 40], unit: "<i>$\\\\deg$"}
inputs:
  heat: {bounds: [0, 5], rest: 0, unit: kW}
derivatives:
  T: heat - 0.1 * T
objective:
  track: {T: {target: 20, weight: 1}}
"""
MARKUP = '</script><b>greedy</b> <a href="#x">$\\nope{$ %{y} &amp;'


@pytest.fixture(scope="session")
def markup():
    """The name of the run that breaks the limits."""
    return MARKUP


@pytest.fixture(scope="session")
def campaign(tmp_path_factory):
    """Two processes: one maximises under adaptive control and a baseline, and one tracks and has no parameter."""
    folder = tmp_path_factory.mktemp("report")
    (folder / "room.yaml").write_text(ROOM)
    room = {"process": str(folder / "room.yaml"), "controller.kind": "profile"}
    variants = [
        {"name": "lean", "plant.parameters.Y_xs": 0.35},
        {"name": "rich", "plant.parameters.Y_xs": 0.48},
        {"name": MARKUP, "plant.parameters.Y_xs": 0.5, "controller.kind": "profile", "controller.inputs.u": 0.06},
        {"name": "cold", **room, "controller.inputs.heat": 0.5},
        {"name": "warm", **room, "controller.inputs.heat": 2.2},
    ]
    settings = {"name": "<i>trial</i>", "process": "penicillin", "variants": {"list": variants}}
    store = store_campaign(folder / "out", settings)
    assert open_results(store.folder).ok
    return store


@pytest.fixture(scope="session")
def heater(tmp_path_factory):
    """One adaptive run of a process with open bounds, constraints, a schedule and a limit on moves."""
    folder = tmp_path_factory.mktemp("heater")
    campaign = {"process": process_file(folder, HEATER), "plant": {"parameters": {"loss": 0.47}}}
    return store_campaign(folder / "out", campaign)


@pytest.fixture
def copied(campaign, tmp_path):
    ignored = shutil.ignore_patterns("report.html", "figures")
    return Store.open(shutil.copytree(campaign.folder, tmp_path / "copy", ignore=ignored))


@pytest.fixture
def unfinished(copied):
    """`lean` is a real reactor at step 30, with lost samples and a gap. `rich` has failed, and the rest wait."""
    for record in copied.records():
        if record.run == "lean":
            table = read_parquet(copied.trajectory_file("lean"))
            rows = table.slice(0, 30).to_pylist()
            for row in rows[10:13]:
                row |= {"x.S": np.nan, "y.S": np.nan}
            rows[12] |= {"gap": True, "status": "recovery", "u.u": np.nan, "solve_seconds": None, "lo.S_i": None}
            write_parquet(copied.trajectory_file("lean"), pa.Table.from_pylist(rows, table.schema))
            record.status, record.rows, record.settings["plant"]["kind"] = "running", 30, "opcua"
            record.results = {"steps": 30, "violations": 0, "uncertified_steps": 1}
            record.given = {name: value for name, value in record.given.items() if not name.startswith("true.")}
        else:
            copied.trajectory_file(record.run).unlink()
            record.status, record.rows, record.results = "pending", 0, {}
            if record.run == "rich":
                record.status, record.error = "failed", "The <pump> stalled."
        copied.save_record(record)
    return copied


@pytest.fixture
def crowded(copied):
    """Sixty runs: `lean` again and again, and the one that breaks the limits in 38th place."""
    manifest, (lean, _, greedy, *_) = copied.manifest(), copied.records()
    manifest.runs = [f"copy-{number}" for number in range(1, 61)]
    for number, run in enumerate(manifest.runs, start=1):
        source = greedy if number == 38 else lean
        shutil.copy(copied.trajectory_file(source.run), copied.trajectory_file(run))
        copied.save_record(dataclasses.replace(source, run=run, name=run, variant=number))
    copied.save_manifest(manifest)
    return copied


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright: run `make setup`")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs a browser: install Chromium, so that `chromium` is on the PATH")
    with api.sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        chromium = playwright.chromium.launch(executable_path=program, args=flags, chromium_sandbox=os.geteuid() != 0)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    context = browser.new_context(viewport={"width": 1400, "height": 1000})
    context.set_default_timeout(90_000)  # only a hang takes this long
    yield context.new_page()
    context.close()
