import datetime as dt
import io
import zipfile
from importlib.resources import files

import openpyxl
import pytest

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator.campaign import load_campaign, parse_override

CLEAN = "name,plant.parameters.Y_xs,controller.horizon\nGröße é,0.38,20\n007,0.425,\n"
LISTED = [
    {"name": "Größe é", "plant.parameters.Y_xs": 0.38, "controller.horizon": 20},
    {"name": "007", "plant.parameters.Y_xs": 0.425},
]


def runs(source, *overrides):
    campaign = load_campaign(source, list(map(parse_override, overrides)))
    return [(run.run, run.name, run.varied, run.reactor) for run in campaign.runs()]


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def zipped(size):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(size))
    return stream.getvalue()


@pytest.fixture
def campaign(tmp_path):
    def write(table, more=""):
        (tmp_path / "t.csv").write_bytes(table.encode() if isinstance(table, str) else table)
        (tmp_path / "c.yaml").write_text(f"process: penicillin\nvariants:\n  table: t.csv\n{more}")
        return tmp_path / "c.yaml"

    return write


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "german": "sep=;\r\nPlate 1, May;;\r\n;;\r\nNAME;y_xs;Controller.Horizon\r\nGröße é;0,38;20,00\r\n007;0,425;\r\n",
    "pasted": "```csv\nname,Y Xs,Remarks,controller.horizon\nGröße é,０．３８,new,20\n007,0.425,,\n```\n",
    "spaced": "\t name\xa0\t\tY_xs\tcontroller.horizon\n\n\tGröße\xa0é \t\t3.8E−1\t20\n\t007\t\t 0.425\n",
    "units": "name,Y_xs,controller.horizon\n,g/g,steps\nGröße é,0.38,20\n007,0.425,\n",
    "labelled": "name;Y_xs;controller.horizon;Notes\nUnit;[-];(steps);free text\nGröße é;0,38;20\n007;0,425\n",
    "dash": "name,Y_xs,controller.horizon\n,-,\nGröße é,0.38,20\n007,0.425,\n",
    "headings": "name,Y_xs [g/g],controller.horizon (steps)\nGröße é,0.38,20\n007,0.425,\n",
    "markdown": "| name | Y_xs | controller.horizon |\n|---|--:|---|\n| Größe é | 0.38 | 20 |\n| 007 | 0.425 | |\n",
    "xlsx": workbook(
        [["Notes"]], [["Plate"], ["Name", "Y_xs", "controller.horizon"], *(list(r.values()) for r in LISTED)]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_gives_the_runs_and_seeds_of_the_list(campaign, form):
    assert runs(campaign(SAVED[form])) == runs({"process": "penicillin", "variants": {"list": LISTED}})


REFUSED = [
    ("name,Yxs\na,1", "line 1: Yxs: unknown key. Did you mean Y_xs"),
    ("name,horizon\na,1", "line 1: .*Did you mean controller.horizon"),
    ("Y_xs,plant.parameters.y_xs\n1,1", "line 1: .*second column"),
    ("name,Y_xs\n\na,lots", "line 3: plant.parameters.Y_xs: expected a number"),
    ("name,Y_xs,S_i\na,0,38,", "line 2: .*Write 0.38"),
    ("name,Y_xs\na,0.3,b", "line 2: 'b' is in column 3"),
    ("Y_xs;S_i\n0,4;1.234", "line 2: .*'1.234'.*Write 1.2340 .* 1234"),
    ('Y_xs,S_i\n0.4,"1,234"', "line 2: .*'1,234'"),
    ('name,seed\n"a,1\nb,2\n', "line 2: .*quote"),
    ("name,controller.tube\na,[[S]", "line 2: controller.tube: is not valid YAML"),
    ("name\nПроба".encode("cp1251"), "line 2: .*UTF-8"),
    ("name\nŁódź".encode("cp1250"), "line 2: .*UTF-8"),
    ("name,S_i\na,190\nb,200\nTotal,390", "line 4: .*adds up"),
    ("name,S_i\n,mg/L\na,190", "line 2: plant.parameters.S_i: is in g/L, not mg/L"),
    ("name,S_i (kg/L)\na,190", r"line 1: plant.parameters.S_i: is in g/L, not \(kg/L\)"),
    ("name,controller.horizon\n,h\na,9", "line 2: controller.horizon: is in steps, not h"),
    ("name,Y_xs\n,%\na,38", "line 2: .*not a percentage"),
    ("name,S_i\nfirst,g/L\na,190", "line 2: .*expected a number, but found 'g/L'"),
    ("name,S_i\n,n/a\na,190", "line 2: .*expected a number, but found 'n/a'"),
    ("S_i\n-\n190", "line 2: .*expected a number, but found '-'"),
    ("name,K_s\na,1", "line 1: K_s: .*is a constant.*under `parameters`"),
    ("name,plant.parameters.K_s\na,1", "line 1: .*K_s is a constant"),
    ("name,steps\na,1", "line 1: steps: .*process file"),
    ('name,model.hidden\na,"[1,5, 2]"', "line 2: model.hidden: .*point: 1.5"),
    ("name,S_i\na,#DIV/0!", "line 2: .*Correct the formula"),
    ("name,seed\n", "no rows"),
    ("\n", "is empty"),
    ("seed\n" + "1\n" * 20_001, "limit of 20,000 rows"),
    (b"1" * 10_000_001, "limit of 10,000,000 bytes"),
    (zipped(50_000_001), "unzips to more"),
    (zipped(1), "not an xlsx workbook"),
    (workbook([["seed"], ["=1+1"]]), "line 2: .*no saved value"),
    (workbook([["name"], [dt.date(2024, 1, 2)]]), "line 2: .*date"),
    (workbook([["seed"], [1]], [["seed"], [2]]), "each hold a table"),
]


@pytest.mark.parametrize(("table", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_bad_table_is_refused_by_file_and_line(campaign, table, message):
    with pytest.raises(InputError, match=rf"t\.csv\b.*{message}"):
        load_campaign(campaign(table))


@pytest.mark.parametrize("unit", ["g/l", "[g L-1]", "g·L⁻¹", "(g L^-1)"])
def test_a_unit_may_be_written_in_any_usual_way(campaign, unit):
    assert runs(campaign(f"S_i,Y_xs\n{unit},1\n190,0.4")) == runs(campaign("S_i,Y_xs\n190,0.4"))


def test_a_first_row_without_numbers_is_still_a_variant(campaign):
    table = 'controller.kind,controller.inputs.u\nnmpc,\nprofile,"[[0, 0.1]]"\nprofile,0.1'
    assert len(runs(campaign(table))) == 3
    assert len(runs(campaign("name,seed\nL,\n2,1"))) == 2


def test_the_stored_campaign_needs_no_table(campaign, tmp_path):
    path = campaign('name,controller.tube\n1.10,"[[S], [X, P, V]]"\n../é x,', "  list: [{seed: 1}, {seed: 2}]")
    expected = runs(path)
    path.write_text(dump_yaml(load_campaign(path).document.data), encoding="utf-8")
    (tmp_path / "t.csv").unlink()
    assert runs(path) == expected
    assert [name for _, name, *_ in expected] == ["1.10", "../é x"] * 2
    assert expected[0][3].settings.controller.tube == (("S",), ("X", "P", "V"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plant: {parameters: {Y_xs: 0,4, S_i: 200,4}}", r"Y_xs: the comma in 0,4 .* point: 0\.4"),
        ("plant: {parameters: {Y_xs:0.4}}", r"Write Y_xs: 0\.4"),
        ("plant:\n  parameters:\n    Y_xs:0.4", "space after the colon"),
        ("variants: {grid: {Y_xs: [0.4]}}", r"Did you mean plant\.parameters\.Y_xs"),
        ("variants: {list: [{y_xs: 0.4}]}", r"Did you mean plant\.parameters\.Y_xs"),
        ("variants: {grid: {plant.parameters.S_i: [190,5, 210,5]}}", r"point: 190\.5"),
        ("variants: {sample: {count: 2, ranges: {plant.parameters.Y_xs: [0,3,0,5]}}}", "with a point"),
        ("steps: 50", r"are set in a copy of the process file .*penicillin\.yaml"),
        ("variants: {grid: {sample_time: [1, 2]}}", r"name it as process\.KEY"),
        ("variants: {grid: {process.stps: [1, 2]}}", "Did you mean steps"),
        ("variants: {grid: {process.constants.Ks: [1, 2]}}", "is not in penicillin. Did you mean K_s"),
        ("variants: {grid: {process.constants.S_i: [1, 2]}}", r"Did you mean process\.parameters\.S_i"),
        ("variants: {grid: {process.steps: [10, 0]}}", "steps"),
        ("controller: custom", "needs a `factory`"),
        ("controller: {kind: custom, factory: 'nowhere:f'}", "Put nowhere.py beside the campaign file"),
        ("controller: {kind: custom, factory: 'json:loads', files: [w.npz]}", "there is no file w.npz"),
        ("controller: {kind: custom, factory: 'shlex:quote', options: {gian: 1}}", "unexpected keyword .*gian"),
        ("controller: {kind: profile, inputs: {u: 0.1 * S}}", "For feedback, write a `custom` controller"),
        ("controller: {kind: profile, inputs: {u: sqrt(5 - t)}}", "is undefined at t = 6"),
        ("objective: {maximize: X}", "belongs in a copy of the process file"),
        ("variants: {grid: {K_s: [1, 2]}}", r"is a constant.*under `parameters`.*plant\.parameters\.K_s"),
        ("variants: {grid: {plant.parameters.K_s: [1, 2]}}", "is a constant.*under `parameters`"),
        ("variants: {list: [{constants.K_s: 1}]}", r"name it as process\.constants\.NAME"),
        ("plant: {constants: {K_s: 1}}", r"name it as process\.constants\.NAME"),
        ("plant: {parameters: {X: 2}}", "X is a state"),
        ("u: 0.1", r"controller\.inputs\.u"),
        ("variants: {plant.parameters.S_i: [190, 200]}", "under `grid`"),
        ("variants: {grid: {description: [a, b]}}", "cannot be varied"),
        ("controller: [nmpc, known]", r"To vary it, write variants: \{grid: \{controller: "),
        ("plant: {parameters: {S_i: [190, 200]}}", r"To vary it, .*plant\.parameters\.S_i"),
        ("variants: {grid: {seed: 1, 2}}", r"between \[ and \]"),
        ("replicates: 3", "Did you mean repeats"),
        ("controller: nmcp", "Did you mean nmpc"),
        ("controller: {type: nmpc}", "Did you mean kind"),
        ("controller: {horizon: 10 h}", "in steps"),
        ("controller:\n  horizon = 10", "in place of `=`"),
        ("measurement: {bound: {S: 5%}}", "not a percentage"),
        ("disturbance: {bound: 0.001}", r"as in \{S: 0\.001\}"),
        ("measurement: {every: 4}", r"as in \{S: 4\}"),
        ("measurement: {every: {p: 4}}", "Did you mean P"),
        ("measurement: {drop: {Q: 0.1}}", "not a state"),
        ("measurement: {drop: 10}", "less than or equal to 1"),
    ],
)
def test_common_mistakes_get_their_remedy(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(f"process: penicillin\n{text}")
    with pytest.raises(InputError, match=rf"c\.yaml, line \d: .*{message}"):
        load_campaign(tmp_path / "c.yaml")


def test_an_override_is_not_told_about_indentation():
    with pytest.raises(InputError, match=r"Did you mean controller\.horizon\?$"):
        runs({"process": "penicillin"}, "horizon=10")


def test_process_files_are_found_beside_the_campaign_and_bring_their_names(campaign, tmp_path, monkeypatch):
    text = (files("dctmpc") / "process/library/penicillin.yaml").read_text(encoding="utf-8")
    (tmp_path / "own.yaml").write_text(text.replace("Y_xs", "gain"), encoding="utf-8")
    path = campaign("process,GAIN\nown.yaml,0.4\nown.yaml,0.45")
    first, second = load_campaign(path).runs()
    assert first.name == "process=own.yaml, gain=0.4"
    assert first.process is second.process
    (stored := tmp_path / "out").mkdir()
    (stored / "c.yaml").write_text(dump_yaml(load_campaign(path).document.data), encoding="utf-8")
    assert runs(stored / "c.yaml") == runs(path)

    (stored / "c.yaml").write_text("process: own.yaml")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"line 1: process: .*no file .*out.own\.yaml"):
        load_campaign(stored / "c.yaml")
    assert len(runs(stored / "c.yaml", "process=own.yaml")) == len(runs({"process": "own.yaml"})) == 1
