"""`dctmpc advise`, on a jar whose contents have a closed form."""

import csv

import pytest

from dctmpc.io import dump_yaml
from orchestrator import open_results
from tests.boluses import dosed, jar_file, sugar_at
from tests.orchestrator.written import store_campaign

pytestmark = pytest.mark.slow

ERRORS = {"bound": {"sugar": 0.005}, "relative": {"sugar": 0.01}, "unmeasured": ["made"]}


@pytest.fixture
def campaign(tmp_path):
    keys = {"process": str(jar_file(tmp_path, inputs=dosed(min_dose=0.2))), "measurement": ERRORS, "tracking": False}
    (path := tmp_path / "campaign.yaml").write_text(dump_yaml(keys | {"plant": {"parameters": {"uptake": 0.9}}}))
    return path


@pytest.fixture
def advise(dctmpc, campaign, tmp_path):
    """Returns the command's exit, and the worklist."""

    def call(*rows, header="time,sugar,dose"):
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        (worklist := tmp_path / "out" / "worklist.csv").unlink(missing_ok=True)
        done = dctmpc("advise", campaign, tmp_path / "log.csv", "--out", worklist.parent)
        return done, list(csv.DictReader(worklist.read_text().splitlines())) if worklist.exists() else None

    return call


def test_a_runs_own_log_gives_that_runs_doses(advise, campaign, tmp_path):
    store_campaign(tmp_path / "run", campaign)
    steps = open_results(tmp_path / "run").trajectory("run-001").to_pylist()
    for now in (0, 1, 5, 11):
        rows = [
            f"{row['time']},{row['y.sugar']},{row['u.dose'] if row['step'] < now else ''}" for row in steps[: now + 1]
        ]
        (code, _, _), (advised,) = advise(*rows)
        assert (code, int(advised["step"]), advised["certified"]) == (0, now, "true")
        assert float(advised["amount"]) == pytest.approx(steps[now]["u.dose"], abs=1e-12)


def test_each_reactor_is_advised_from_what_it_was_really_given(advise):
    given = {"=A1": [(0, 0.1), (1, 2)], "B": [(0, 1)]}
    rows = [
        f"{name},{60 * t},{sugar_at(t, doses):.4f},{dict(doses).get(t, '')},x"
        for t in range(3)
        for name, doses in given.items()
    ]
    (code, out, _), worklist = advise(*rows, header="Reactor,time [min],sugar,dose [g],remark")
    assert (code, [row["reactor"] for row in worklist]) == (0, ["'=A1", "B"])
    for row, doses in zip(worklist, given.values(), strict=True):
        assert 2.95 < sugar_at(2, doses) + float(row["amount"]) <= 3
    assert "remark is no sample or input" in out
    assert "No dose is logged at step 1" in out
    assert "contradicts" not in out


def test_advice_that_is_not_certified_says_so_and_exits_with_1(advise):
    (code, out, _), (advised,) = advise("0,1,9", f"1,{sugar_at(1, [(0, 9)]):.3f},")
    assert (code, advised["certified"], advised["amount"]) == (1, "false", "0.0")
    assert "NOT certified" in out


@pytest.mark.parametrize(
    ("rows", "remark"),
    [
        (["0,1,1", "0.05,1.9,", "1,0.736,"], "line 3: sugar is drawn after its step's dose"),
        (["0,1,1", "0.5,1.2,", "1,0.736,"], "line 3: sugar is drawn between the steps at 0 and 1 h"),
        (["0,1,1", "1,<1,"], "line 3: sugar is only a limit"),
        (["0,1,1"], "step 1 has no sample yet"),
        (["0,1,1", "1,0.736,", "2,0.03,"], "sugar = 0.03 at time 2 contradicts the model"),
    ],
)
def test_what_is_not_used_is_remarked_on(advise, rows, remark):
    assert remark in " ".join(advise(*rows)[0][1].split())


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("when,sugar,dose", "0,1,", "no column for the time"),
        ("time,sugar,dose", "0,1,1\n1,0.7,1\n2,0.6,1,5", "line 4: has more cells than the header"),
        ("time,sugar,dose,x", "0,1,1,\n1,0.7,1,\n2,0.6,0,5,", "line 4: reaches further"),
        ("time,sugar,dose", "0,1,1 g\n1,0.7,1\n2,0.6,1", "line 2: dose"),
        ("time,sugar", "0,1", "no column for dose"),
        ("time,sugar,dose [kg]", "0,1,", "which is in g"),
        ("time,sugar,dose", "0,1,\n0.5,,1", "line 3: dose is given between the steps"),
    ],
)
def test_a_log_that_would_need_a_guess_is_refused(advise, header, row, message):
    (code, _, errors), worklist = advise(row, header=header)
    assert (code, worklist) == (2, None)
    assert message in errors


def test_a_batches_file_gives_dates_and_other_headings(dctmpc, campaign, tmp_path):
    (tmp_path / "export.csv").write_text("Date;Glc (mg);Added\n2027-01-04 08:00;1000;1\n2027-01-04 09:02;736;\n")
    columns = {"sugar": {"column": "Glc (mg)", "scale": 0.001}, "dose": "Added"}
    batch = {
        "name": "F1",
        "start": "2027-01-04 08:00",
        "logs": [{"file": "export.csv", "time": "Date", "columns": columns}],
    }
    (tmp_path / "logs.yaml").write_text(dump_yaml({"batches": [batch]}))
    code, out, _ = dctmpc("advise", campaign, tmp_path / "logs.yaml", "--out", tmp_path / "out")
    assert code == 0
    assert "F1, step 1 at 1 h: dose 2.2" in out


def test_a_forgotten_dose_is_not_certified_by_setting_the_samples_aside(advise):
    rows = [f"{time},{sugar_at(time, [(0, 1), (1, 1)]):.4f}," for time in range(3)]
    (code, out, _), (advised,) = advise(rows[0] + "1", *rows[1:])
    assert (code, advised["certified"]) == (1, "false")
    assert "a sample contradicts the log" in " ".join(out.split())
