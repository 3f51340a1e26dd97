"""Campaigns that have one meaning are read, and those that are valid but odd get a warning."""

from importlib.resources import files

import pytest

from dctmpc.io import dump_yaml
from orchestrator import run_campaign
from orchestrator.campaign import load_campaign, parse_override
from tests.orchestrator.written import HEATER, VAT, process_file

ROWS = "[{name: a, seed: 1}, {name: b, seed: 2}]"
CUSTOM = "measurement: {bound: {X: 0.1, S: 0.1, P: 0.1, V: 0.1}}\nplant: {kind: custom, factory: 'a:B', safe: {u: 0}, "


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("name,seed\na,1\nb,2")
    (tmp_path / "kinds.csv").write_text("controller\nnmpc\nprofile")
    (tmp_path / "v.yaml").write_text(ROWS)

    def loaded(text, *overrides, process="penicillin"):
        (tmp_path / "c.yaml").write_text(f"process: {process}\n{text}", "utf-8")
        return load_campaign("c.yaml", list(map(parse_override, overrides)))

    return loaded


def runs(campaign):
    return campaign.execution, [(run.name, run.varied, run.settings, run.reactor) for run in campaign.runs()]


@pytest.mark.parametrize(
    ("written", "overrides", "plain"),
    [
        ("controller: {horizon: '9', dither: '1e-3'}", [], "controller: {horizon: 9, dither: 0.001}"),
        ("", ["controller.estimator.facets='8'"], "controller: {estimator: {facets: 8}}"),
        ("variants: {grid: {model.hidden: [['8']]}}", [], "variants: {grid: {model.hidden: [[8]]}}"),
        (
            "variants: {sample: {count: '2', ranges: {controller.horizon: ['5', '19']}}}",
            [],
            "variants: {sample: {count: 2, ranges: {controller.horizon: [5, 19]}}}",
        ),
        ("description: A study\ncontroller: {description: 2, horizon: 9}", [], "controller: {horizon: 9}"),
        ("variants: [{description: lean, seed: 1, plant: {notes: old}}]", [], "variants: {list: [{seed: 1}]}"),
        ("", ["description=new"], ""),
        ("controller: nmpc", ["controller.horizon=9"], "controller: {kind: nmpc, horizon: 9}"),
        ("controller: {horizon: 9}", ["controller=nmpc"], "controller: {kind: nmpc, horizon: 9}"),
        ("controller: {terminal: batch}", [], "controller: {terminal: {kind: batch}}"),
        ("model: equations\ntracking: false", [], "model: {kind: equations}\ntracking: {enabled: false}"),
        ("variants: {grid: {controller: [nmpc, known]}}", [], "variants: {grid: {controller.kind: [nmpc, known]}}"),
        ("variants: kinds.csv", [], "variants: {grid: {controller.kind: [nmpc, profile]}}"),
        (f"variants: {ROWS}", [], f"variants: {{list: {ROWS}}}"),
        ("variants: t.csv", [], f"variants: {{list: {ROWS}}}"),
        ("variants: v.yaml", [], f"variants: {{list: {ROWS}}}"),
        ("variants: {grid: {repeats: [1, 2]}}", ["variants=t.csv"], f"variants: {{list: {ROWS}}}"),
        ("variants: t.csv", ["variants=[{seed: 3}]"], "variants: {list: [{seed: 3}]}"),
        ("variants: t.csv", ["variants.grid.repeats=[2]"], f"variants: {{list: {ROWS}, grid: {{repeats: [2]}}}}"),
        ("controller: {inputs: {u: [[0 h, 0], [90 min, 0.1]]}}", [], "controller: {inputs: {u: [[0, 0], [1.5, 0.1]]}}"),
        (CUSTOM + "step_seconds: 1 h}", ["timeout.step=2min"], CUSTOM + "step_seconds: 3600}\ntimeout: {step: 120}"),
    ],
)
def test_what_has_one_meaning_gives_the_same_runs_and_is_stored_so(load, tmp_path, written, overrides, plain):
    campaign = load(written, *overrides)
    assert runs(campaign) == runs(load(plain))
    (tmp_path / "stored").mkdir()
    (tmp_path / "stored/c.yaml").write_text(dump_yaml(campaign.document.data))
    assert [run.name for run in load_campaign("stored/c.yaml").runs()] == [run.name for run in campaign.runs()]


@pytest.mark.parametrize(("declared", "typed"), ["µμ", "μµ"])
def test_micro_and_mu_are_one_letter_throughout_a_campaign(load, tmp_path, declared, typed):
    text = dump_yaml(VAT).replace("level", declared).replace("gain", f"{declared}_max")
    (tmp_path / "p.yaml").write_text(text, "utf-8")

    def typed_with(mu):
        (tmp_path / "t.csv").write_text(f"disturbance.bound.{mu}\n0.01\n0.02", "utf-8")
        return load(
            f"plant: {{parameters: {{{declared}_max: 0.9}}}}\n"
            f"controller: {{tube: [[{mu}]]}}\n"
            f"variants: {{table: t.csv, grid: {{measurement.bound.{mu}: [0.1]}}}}",
            f"plant.parameters.{mu}_max=1.1",
            process="p.yaml",
        )

    assert runs(typed_with(typed)) == runs(typed_with(declared))
    assert next(typed_with(typed).runs()).reactor.settings.plant.parameters == {f"{declared}_max": 1.1}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("controller: {inputs: {u: 0.02}}", "line 2: controller.inputs: has no effect, since the adaptive controller"),
        (
            "variants:\n- {controller: profile, controller.inputs.u: 0}\n- controller.inputs.u: 0.1",
            "line 4: controller.inputs: has no effect",
        ),
        ("controller: {kind: nmpc, horizon: 9, tube: simplex}", "controller.tube: has no effect"),
        ("disturbance: extreme", "Add disturbance.bound"),
        ("variants: {grid: {plant.parameters.S_i: [190,5,210,5]}}", "has 5 more than once"),
    ],
)
def test_a_setting_that_changes_nothing_gets_one_warning(load, text, warning):
    (found,) = load(text).warnings()
    assert found.startswith("c.yaml, line ")
    assert warning in found


SPARE = {"spare": {"bounds": [1, 2]}}


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"objective": {"track": {"level": {"target": -1}}}}, "-1 lies outside the bounds [0, inf] of level"),
        ({"objective": {"track": {"level": {"target": [[0, 0], [1, -2]]}}}}, "-2 lies outside the bounds"),
        ({"parameters": VAT["parameters"] | SPARE, "definitions": {"idle": "spare"}}, "parameters.spare: is unused"),
        ({"inputs": VAT["inputs"] | SPARE}, "inputs.spare: is unused"),
    ],
)
def test_an_odd_process_gets_one_warning_however_many_runs_use_it(load, tmp_path, changes, warning):
    (found,) = load("variants: t.csv", process=process_file(tmp_path, VAT, **changes)).warnings()
    assert found.startswith(f"{tmp_path / 'vat.yaml'}: ")
    assert warning in found


def test_sound_campaigns_get_no_warning(load, tmp_path):
    limited = {"parameters": HEATER["parameters"] | SPARE, "final_constraints": {"budget": "used <= 11 * spare"}}
    assert load("", process=process_file(tmp_path, HEATER, **limited)).warnings() == []
    examples = list(files("configs").glob("*.yaml")) + list(files("configs").glob("published/*.yaml"))
    assert len(examples) > 20
    assert [warning for path in examples for warning in load_campaign(path).warnings()] == []


@pytest.mark.slow
def test_check_and_run_show_the_warnings_and_carry_on(dctmpc, cluster, tmp_path):
    process = process_file(tmp_path, VAT, parameters=VAT["parameters"] | SPARE)
    (tmp_path / "c.yaml").write_text(dump_yaml({"process": process, "controller": "profile", "tracking": False}))
    warning = f"Warning: {process}: parameters.spare: is unused"
    code, output, _ = dctmpc("check", tmp_path / "c.yaml")
    assert code == 0, output
    assert output.count(warning) == 1
    code, _, error = dctmpc("run", tmp_path / "c.yaml", "--out", tmp_path / "out")
    assert code == 0, error
    assert error.count(warning) == 1
    with pytest.warns(UserWarning, match="spare: is unused"):
        assert run_campaign(tmp_path / "c.yaml", tmp_path / "again").ok
