import re

import numpy as np
import pytest

from orchestrator.campaign import load_campaign, parse_override
from workers.spec import ReactorSettings

HEAD = "process: penicillin\n"


@pytest.fixture
def runs(tmp_path):
    def load(text, *overrides):
        (tmp_path / "c.yaml").write_text(HEAD + text, encoding="utf-8")
        return list(load_campaign(tmp_path / "c.yaml", list(map(parse_override, overrides))).runs())

    return load


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("controler: {}", 2, "Did you mean controller?"),
        ("controller:\n  horizn: 5", 3, "Did you mean horizon?"),
        ("horizon: 5", 2, "Did you mean controller.horizon?"),
        ("controller.horizon: 5", 2, "section of its own"),
        ("controller:\n  horizon: long", 3, "expected a whole number, but found 'long'"),
        ("controller:\n  horizon: -1", 3, "greater than or equal to"),
        ("controller:\n  kind: adaptiv", 3, "Did you mean adaptive?"),
        ("controller:\n  tube: boxx", 3, "Did you mean box?"),
        ("controller:\n  tube: [[S], [X]]", 3, "controller.tube"),
        ("controller:\n  kind: profile\n  inputs: {u: 7}", 4, "controller.inputs.u"),
        ("repeats: true", 2, "expected a number, but found true"),
        ("repeats: 0", 2, "greater than 0"),
        ("plant:\n  parameters:\n    Yxs: 0.4", 4, "Did you mean Y_xs?"),
        ("plant:\n  parameters:\n    Y_xs: 0,4", 4, "with a point"),
        ("plant:\n  parameters:\n    Y_xs: .nan", 4, "finite"),
        ("plant:\n  parameters:\n    Y_xs: 0", 4, "undefined"),
        ("disturbance:\n  bound: {x: 0.1}", 3, "Did you mean X?"),
        ("measurement:\n  bound: {S: -1}", 3, "greater than or equal to 0"),
        ("measurement:\n  bound: {S: 5}", 3, "whole range"),
        ("variants:\n  grids: {}", 3, "Did you mean grid?"),
        ("variants:\n  grid:\n    controller.horizon:\n      - 5\n      - -5", 6, "controller.horizon"),
        ("variants:\n  grid:\n    controler.horizon: [5]", 4, "Did you mean controller?"),
        ("variants:\n  grid:\n    seed: 5", 4, "expected a list"),
        ("variants:\n  grid:\n    seed.x.y: [5]", 4, "seed"),
        ("variants:\n  grid:\n    workers: [1, 2]", 4, "cannot be varied"),
        ("variants:\n  list:\n    - {}\n    - {process: penicilin}", 5, "Did you mean penicillin?"),
        ("variants:\n  list: [{seed: 1}]\n  grid: {seed: [2]}", 4, "already varied"),
        ("variants:\n  sample:\n    count: 2\n    ranges: {seed: [9, 1]}", 5, "smaller first"),
        ("variants:\n  sample:\n    ranges: {seed: [1, 9]}", 3, "count: is required"),
        ("variants:\n  grid:\n" + "".join(f"    k{i}: {list(range(10))}\n" for i in range(9)), 2, "limit of 100,000"),
    ],
)
def test_bad_input_names_its_line_and_starts_nothing(dctmpc, tmp_path, text, line, message):
    (tmp_path / "c.yaml").write_text(HEAD + text)
    code, _, error = dctmpc("run", tmp_path / "c.yaml", "--out", tmp_path / "out")
    assert code == 2
    assert error.startswith(f"{tmp_path / 'c.yaml'}, line {line}: ")
    assert message in error
    assert len(error.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_list_grid_and_repeats_multiply(runs):
    found = runs(
        "repeats: 2\nplant: {parameters: {S_i: 210}}\n"
        "variants:\n  list: [{plant: {parameters: {Y_xs: 0.35}}}, {}]\n  grid: {controller.horizon: [5, 6]}"
    )
    assert [(*run.varied.values(), run.repeat) for run in found] == [
        (y, horizon, repeat) for y in (0.35, None) for horizon in (5, 6) for repeat in (1, 2)
    ]
    assert found[0].reactor.settings.plant.parameters == {"S_i": 210, "Y_xs": 0.35}
    assert len({run.reactor.plant_seed for run in found}) == len({run.run for run in found}) == 8
    assert len({run.design for run in found}) == 2


def test_a_sample_is_seeded_fills_its_ranges_and_respects_whole_numbers(runs):
    text = "variants: {sample: {count: 10, ranges: {plant.parameters.S_i: [180, 220], controller.horizon: [5, 9]}}}"
    feeds, horizons = (
        [run.varied[key] for run in runs(text)] for key in ("plant.parameters.S_i", "controller.horizon")
    )
    assert sorted((np.array(feeds) - 180) // 4) == list(range(10))
    assert sorted(horizons) == [5, 5, 6, 6, 7, 7, 8, 8, 9, 9]
    assert [run.varied for run in runs(text)] == [run.varied for run in runs(text)]
    assert [run.varied for run in runs(text)] != [run.varied for run in runs(text, "seed=1")]


def test_seeds_follow_a_variant_when_others_are_added(runs):
    (alone,) = runs("variants: {grid: {plant.parameters.S_i: [200]}}")
    _, moved = runs("workers: 2\nvariants: {list: [{plant.parameters.S_i: 190}, {plant.parameters.S_i: 2e2}]}")
    (reseeded,) = runs("seed: 1\nvariants: {grid: {plant.parameters.S_i: [200]}}")
    assert alone.reactor == moved.reactor
    assert len({alone.reactor.plant_seed, alone.reactor.controller_seed, reseeded.reactor.plant_seed}) == 3


def test_overrides_reach_settings_and_grids(runs):
    text = "controller: {horizon: 9}\nvariants: {grid: {plant.parameters.S_i: [180, 190]}}"
    (run,) = runs(text, "controller.dither=1e-3", "variants.grid.plant.parameters.S_i=[205]")
    settings = run.reactor.settings
    assert settings.controller.horizon == 9
    assert settings.controller.dither == 0.001
    assert settings.plant.parameters == {"S_i": 205}


def test_names_stay_text_and_file_names_are_safe_and_distinct(runs):
    names = ["A1", "a1", "A1-2", "007", "1.10", "true", "../../up", "é /x", "反应", "..", "CON", "x" * 200]
    found = runs("variants:\n  list:\n" + "".join(f"    - name: {name}\n" for name in names))
    assert [run.name for run in found] == names
    assert [run.run for run in found][:5] == ["A1", "a1-2", "A1-2-2", "007", "1.10"]
    assert len({run.run.lower() for run in found}) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", run.run) for run in found)


def test_each_variant_is_checked_once(monkeypatch):
    checked, problems = [], ReactorSettings.problems
    monkeypatch.setattr(ReactorSettings, "problems", lambda *given: checked.append(given[0].seed) or problems(*given))
    campaign = load_campaign({"process": "penicillin", "repeats": 2, "variants": {"grid": {"seed": [1, 2]}}})
    assert len(list(campaign.runs())) == 4
    assert checked == [1, 2]
