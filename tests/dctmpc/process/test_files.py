import pytest

from dctmpc import BUILTIN_PROCESSES, InputError, Process, builtin_process, load_process

FILE = """\
sample_time: 0.5
steps: 20
states:
  NO: {initial: 1, bounds: [0.1, 2], unit: 1}
  S: {initial: 1e-3, bounds: [0, 1]}
inputs:
  F: {bounds: [0, 1]}
parameters:
  k: {nominal: 0.5, bounds: [0.4, 0.6]}
constants: {K: 1/4}
definitions:
  rate: k * limited * NO^2
  limited: S / (K + S)
derivatives:
  S: F - rate
  NO: -rate
objective:
  maximize: S
"""


TOO_MANY = "".join(f"  d{n}: 1\n" for n in range(1000))


@pytest.fixture
def load(tmp_path):
    def edited(old="", new="", encoding="utf-8"):
        assert old in FILE
        (tmp_path / "mine.yaml").write_text(FILE.replace(old, new, 1), encoding)
        return load_process(tmp_path / "mine.yaml")

    return edited


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_its_equations_in_the_order_of_the_states(load, encoding):
    process = load(encoding=encoding)
    assert process.name == "mine"
    assert process.state_names == ("NO", "S")
    assert process.rest_input[0] == 0.5
    assert process.initial_state.tolist() == [1, 0.001]
    assert process.rates([2, 0.25], 0.3, 0.5).full().ravel() == pytest.approx([-1, -0.7])


def test_parameters_are_optional(load):
    process = load("parameters:\n  k: {nominal: 0.5, bounds: [0.4, 0.6]}\nconstants: {", "constants: {k: 0.5, ")
    assert process.rates([2, 0.25], 0.3, []).full().ravel() == pytest.approx([-1, -0.7])


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("k * limited", "k * limted", 12, "`limted` is not defined. Did you mean limited?"),
        ("k * limited", "time * limited", 12, "The time is `t`"),
        ("k * limited", "pi * limited", 12, "`pi: 3.14159265` under `constants`"),
        ("k * limited", "min(k, 0,5)", 12, "Write decimals with a point: 0.5"),
        ("k * limited", "max(0,5*k,S)", 12, "Write decimals with a point: 0.5"),
        ("k * limited", "log(k, 10)", 12, "log(a) / log(base)"),
        ("k * limited", "np.exp(k)", 12, "without its module"),
        ("k * limited", "e^k", 12, "exp(a)"),
        ("k * limited", "k * S(t)", 12, "`S` without `(t)`"),
        ("k * limited", "k * [S]", 12, "round parentheses"),
        ("k * limited", "[k + 1] * S", 12, "use ( and )"),
        ("k * limited", "rate = k * S", 12, "to the right of `=`"),
        ("k * limited", "5% * S", 12, "as a fraction"),
        ("k * limited", "if t > 2 then k else 0", 12, "There are no conditions"),
        ("k * limited", "k if S else 0", 12, "There are no conditions"),
        ("k * limited", "t > 2 ? k : 0", 12, "There are no conditions"),
        ("maximize: S", "maximize: S\nconstraints: {low: S <= 1 if t > 2 else 3}", 19, "There are no conditions"),
        ("maximize: S", "maximize: S\nconstraints: {low: S <= 0,5}", 19, "point: 0.5"),
        ("{K: 1/4}", "{K: max(1, 2)}", 10, "Put quotes around the whole value"),
        ("{K: 1/4}", "{K: 0,5 * 2}", 10, "point: 0.5"),
        ("{K: 1/4}", "{K: {value: 1, unit: g/L}}", 10, "takes one number"),
        ("{K: 1/4}", "{K: 1/4, µ: 1, μ: 2}", 10, "given twice"),
        ("1/4}\ndefinitions:", "1/4, µ: 1}\ndefinitions:\n  μ: 2", 12, "already defined under `constants`"),
        ("[0, 1]}\ninputs", "[0, 0,1]}\ninputs", 5, "states.S.bounds: 0,1 would be read as two values"),
        ("[0, 1]}\ninputs", "[0,0,1]}\ninputs", 5, "Write decimals with a point"),
        ("unit: 1", "unit: %", 4, 'Put quotes around the value: "%"'),
        ("unit: 1", "unit: [%]", 4, 'Put quotes around the value: "[%]"'),
        ("steps: 20", "steps = 20", 2, "in place of `=`"),
        ("  rate:", "  rate =", 12, "in place of `=`"),
        ("unit: 1", "unit: [g/L]", 4, "square brackets"),
        ("unit: 1", "description: cells, dry", 4, "Put quotes around the whole value"),
        ("unit: 1", "descripton: cells", 4, "Did you mean description?"),
        ("steps: 20", "steps: 20\ntime_unit: % of a day", 3, 'Put quotes around the value: "% of a day"'),
        ("steps: 20", "steps: 20\ntime_unit: -", 3, 'Put quotes around the value: "-"'),
        ("steps: 20", "steps: 20\ndescription: Aim: growth", 3, 'Put quotes around the value: "Aim: growth"'),
        ("derivatives:", "equations:", 14, "goes under `derivatives`"),
        ("derivatives:", "ODEs:", 14, "goes under `derivatives`"),
        ("inputs:", "controls:", 6, "Did you mean inputs?"),
        ("sample_time:", "dt:", 1, "Did you mean sample_time?"),
        ("steps:", "duration:", 2, "`steps` times `sample_time`"),
        ("steps: 20", "steps: 20\ncontroller: nmpc", 3, "belongs in the campaign file"),
        ("unit: 1", "min: 0", 4, "bounds: [LOW, HIGH]"),
        ("nominal: 0.5", "value: 0.5", 9, "Did you mean nominal?"),
        ("sample_time: 0.5", "sample_time: 30 min", 1, "give the process a `time_unit`"),
        ("sample_time: 0.5", "sample_time: 30 m\ntime_unit: h", 1, "s, min, h or d"),
        ("sample_time: 0.5", "sample_time: 0,5 h\ntime_unit: h", 1, "with a point"),
        ("sample_time: 0.5", "sample_time: 1/60", 1, "write the result"),
        ("steps: 20", "steps: 20 h\ntime_unit: h", 2, "in steps"),
        ("steps: 20", "steps: '2.5'", 2, "expected a whole number"),
        ("initial: 1,", "initial: 1 g/L,", 4, "Leave the unit out"),
        ("initial: 1,", "initial: '.nan',", 4, "finite"),
        ("k * limited", "k if t > 2 else 0", 12, "There are no conditions"),
        ("k * limited", "k * (t > 2)", 12, "There are no conditions"),
        ("k * limited", "if_else(t > 2, k, 0)", 12, "There are no conditions"),
        ("[0.1, 2]", "[0.1, None]", 4, "`null` for an open end"),
        ("[0.1, 2]", "[0.1, ]", 4, "`null` for an open end"),
        ("maximize: S", "track: {S: {target: {0: 1}}}", 18, "rows of [time, value]"),
        ("maximize: S", "track: {S: {target: 1 + 2*t}}", 18, "track a definition of the error"),
        ("S / (K + S)", "rate", 12, "in terms of itself: rate uses limited uses rate"),
        ("  NO: -rate\n", "", 14, "the state NO has no derivative"),
        ("  NO: -rate\n", "  NO: -rate\n  N0: 1\n", 17, "is not a state"),
        ("  NO: -rate\n", "  NO: -rate\n  NO: 1\n", 17, "given twice"),
        ("[0.1, 2]", "[2, 0.1]", 4, "low below high"),
        ("initial: 1,", "initial: 3,", 4, "outside the bounds"),
        ("nominal: 0.5", "nominal: 5", 9, "outside the bounds"),
        ("nominal: 0.5", "nominl: 0.5", 9, "Did you mean nominal?"),
        ("{K: 1/4}", "{K: 1/4, k: 1}", 10, "already defined under `parameters`"),
        ("{K: 1/4}", "{K: 1/4, a.b: 1}", 10, "not a usable name"),
        ("maximize: S", "maximize: P", 18, "`P` is not defined"),
        ("F - rate", "F - rate; import os", 15, "Use only"),
        ("F - rate", "!!python/object/apply:os.getcwd []", 15, "not supported"),
        ("F - rate", "log(S - 0.5)", 15, "undefined at the initial state"),
        ("F - rate", "1 / (NO - 1)", 15, "undefined at the initial state"),
        ("maximize: S", "maximize: S\n  minimize: NO", 17, "Give one of"),
        ("maximize: S", "maximize: k * K", 18, "depends on no state or input"),
        ("maximize: S", "track: {S: {target: [[1, 0.5], [2, 0.2]]}}", 18, "Times must start at 0"),
        ("maximize: S", "maximize: S\nconstraints: {low: S < 1}", 19, "Write <= or >="),
        ("maximize: S", "maximize: S\nconstraints: {low: 0 <= S <= 1}", 19, "more than one comparison"),
        ("maximize: S", "maximize: S\nfinal_constraints: {low: rat <= 1}", 19, "Did you mean rate?"),
        ("F: {bounds: [0, 1]}", "F: {bounds: [0, null]}", 7, "Only a state's bounds may be open"),
        ("F: {bounds: [0, 1]}", "F: {bounds: [0, 1], max_move: 0}", 7, "positive"),
        ("  NO: -rate", "  dNO/dt: -rate", 16, "Write `NO:`"),
        ("  NO: -rate", "  NO: - rate", 16, "space after the minus"),
        ("{nominal: 0.5, bounds: [0.4, 0.6]}", "0.5", 9, "under `constants`"),
        ("steps: 20", "steps: 1000000000", 2, "from 1 to 100000"),
    ],
)
def test_a_fault_is_reported_with_its_line(load, old, new, line, message):
    with pytest.raises(InputError) as error:
        load(old, new)
    assert f"mine.yaml, line {line}: " in str(error.value)
    assert message in str(error.value)


TRACKED = "track: {S: {target: [[0, 0.2], [%s, 0.4]]}}\ntime_unit: h"


@pytest.mark.parametrize(
    ("old", "written", "plain"),
    [
        ("steps: 20", "steps: '20'", "steps: 20"),
        ("initial: 1, bounds: [0.1, 2]", 'initial: "1", bounds: ["−1e-1", " 2 "]', "initial: 1, bounds: [-0.1, 2]"),
        ("maximize: S", TRACKED % "'1.5'", TRACKED % "1.5"),
        ("maximize: S", TRACKED % "90 min", TRACKED % "1.5"),
        ("sample_time: 0.5", "sample_time: 6 min\ntime_unit: hours", "sample_time: 0.1\ntime_unit: hours"),
        ("sample_time: 0.5", "sample_time: 0.5h\ntime_unit: s", "sample_time: 1800\ntime_unit: s"),
        ("sample_time: 0.5", "sample_time: 2 cycles\ntime_unit: cycles", "sample_time: 2\ntime_unit: cycles"),
        ("k * limited", "min(k, limited, 2, S)", "min(min(min(k, limited), 2), S)"),
        ("k * limited", "max(k,0,min(1,2),S)", "max(max(max(k, 0), min(1, 2)), S)"),
        ("steps: 20", "steps: 20\ndescription: |\n  Two\n  lines", "steps: 20"),
        ("unit: 1}", "unit: 1, description: gas}", "unit: 1}"),
        ("nominal: 0.5", "notes: from a paper, nominal: 0.5", "nominal: 0.5"),
        ("steps: 20", "steps: 20\nterminal: horizon", "steps: 20\nterminal: {kind: horizon}"),
    ],
)
def test_what_has_one_meaning_gives_the_same_process(load, old, written, plain):
    assert load(old, written).digest == load(old, plain).digest


@pytest.mark.parametrize(("declared", "typed"), ["µμ", "μµ"])
def test_micro_and_mu_are_one_letter_and_keep_their_declared_spelling(tmp_path, declared, typed):
    (tmp_path / "p.yaml").write_text(
        f"""
        sample_time: 1
        steps: 2
        states: {{{declared}: {{initial: 1}}}}
        inputs: {{{declared}_in: {{bounds: [0, 1]}}}}
        constants: {{{declared}_max: 3}}
        derivatives: {{{typed}: {typed}_max * {typed}_in - {typed}}}
        constraints: {{cap: {typed} <= {typed}_max}}
        objective: {{track: {{{typed}: {{target: 2}}}}, move_penalty: {{{typed}_in: 1}}}}
        """,
        "utf-8",
    )
    process = load_process(tmp_path / "p.yaml")
    assert process.state_names == tuple(process.objective.track) == (declared,)
    assert float(process.rates(1, 2, [])) == 5
    assert Process.from_dict(process.to_dict()).digest == process.digest


def test_definitions_that_double_at_each_level_stay_small(load):
    chain = "".join(f"  d{i + 1}: d{i} * 0.5 + d{i} * 0.5\n" for i in range(900))
    process = load("  limited: S / (K + S)\n", f"  limited: d900\n{chain}  d0: S / (K + S)\n")
    assert process.rates([2, 0.25], 0.3, 0.5).full().ravel() == pytest.approx([-1, -0.7])


@pytest.mark.parametrize("name", BUILTIN_PROCESSES)
def test_each_built_in_process_loads(name):
    assert builtin_process(name).name == name


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        ("floor(t)", "For a value that jumps in time, use `schedules`."),
        ("erf(t)", "The functions are exp, log, log10, sqrt, tanh, sin, cos, tan, atan, abs, min, max."),
        ("asin(S)", "The functions are exp, log, log10, sqrt, tanh, sin, cos, tan, atan, abs, min, max."),
        ("K(t)", "Write `K` without `(t)`."),
        ("limited(1 - S)", "To multiply, write `limited * (`."),
    ],
)
def test_only_a_declared_name_is_taken_for_a_value_when_it_is_called(load, call, remedy):
    with pytest.raises(InputError) as refusal:
        load("k * limited", f"k * {call}")
    assert str(refusal.value).endswith(f"`{call.partition('(')[0]}` is not a function. {remedy}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  rate:", f"{TOO_MANY}  rate:", "definitions: has 1,002 entries, and may have at most 1,000. Remove 2."),
        ("  S: F", f"{TOO_MANY}  S: F", "derivatives: has 1,002 entries, and may have at most 1,000. Remove 2."),
        ("[0.4, 0.6]", "[1, 2, 3, 4, 5]", "bounds: has 5 entries, and may have at most 2. Remove 3."),
        ("steps: 20", "steps: {a: [true, null]}", "expected a whole number, but found {a: [true, null]}."),
    ],
    ids=["definitions", "derivatives", "a list", "the wrong kind"],
)
def test_no_mapping_or_list_is_shown_as_python(load, old, new, message):
    with pytest.raises(InputError) as refusal:
        load(old, new)
    assert str(refusal.value).endswith(message)
