import pytest

from dctmpc import BUILTIN_PROCESSES, InputError, builtin_process, load_process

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
    assert (process.name, process.state_names, process.rest_input[0]) == ("mine", ("NO", "S"), 0.5)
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
        ("k * limited", "min(k, limited, 2)", 12, "min(a, min(b, c))"),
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


def test_definitions_that_double_at_each_level_stay_small(load):
    chain = "".join(f"  d{i + 1}: d{i} * 0.5 + d{i} * 0.5\n" for i in range(900))
    process = load("  limited: S / (K + S)\n", f"  limited: d900\n{chain}  d0: S / (K + S)\n")
    assert process.rates([2, 0.25], 0.3, 0.5).full().ravel() == pytest.approx([-1, -0.7])


@pytest.mark.parametrize("name", BUILTIN_PROCESSES)
def test_each_built_in_process_loads(name):
    assert builtin_process(name).name == name
