"""What can be checked without running anything: that the commands, keys and files in the manual are real."""

import ast
import re
import shlex
import shutil
import subprocess
from importlib.util import find_spec

import pytest
import typer.main

from dctmpc import load_process
from dctmpc.io import parse_yaml
from dctmpc.process.equations import FUNCTIONS
from orchestrator.campaign import load_campaign
from orchestrator.cli.commands.init import write_examples
from orchestrator.cli.program import app
from orchestrator.fitting.batches import load_batches
from tests.manual.pages import PAGES, ROOT, code_spans, examples, save_tutorial_files, text

COMMANDS = typer.main.get_command(app).commands
FOLDERS = ("benchmarks", "configs", "dctmpc", "docs", "orchestrator", "tests", "workers")


def every(*languages):
    found = [example for page in PAGES for example in examples(page) if example.language in languages]
    return pytest.mark.parametrize("example", found, ids=lambda example: example.place)


def options(command):
    return {option for parameter in COMMANDS[command].params for option in parameter.opts if option.startswith("--")}


@pytest.mark.parametrize("page", PAGES)
def test_no_example_escapes_by_its_language(page):
    for example in examples(page):
        known = ("sh", "python", "yaml", "text")
        assert example.file or example.language in known, f"{example.place}: fence it as one of {known}"


@every("sh")
def test_commands_parse_even_if_they_are_not_run(example):
    done = subprocess.run(["bash", "-n"], input=example.code, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for line in example.code.replace("\\\n", " ").splitlines():
        match shlex.split(line, comments=True):
            case words if "dctmpc" in words:
                name, *arguments = words[words.index("dctmpc") + 1 :]
                COMMANDS[name].make_context(name, arguments)
            case ["make", target, *_]:
                assert re.search(f"^{target}:", text("Makefile"), re.MULTILINE), f"make has no target {target}"
            case ["python", "-m", module, *_]:
                assert find_spec(module), f"there is no module {module}"


@every("python")
def test_python_parses_even_if_it_is_not_run(example):
    ast.parse(example.code)


@pytest.mark.parametrize("page", [page for page in PAGES if "```yaml" in text(page)])
def test_each_yaml_example_is_a_valid_process_or_campaign(page, tmp_path):
    save_tutorial_files(tmp_path)
    for example in examples(page):
        path = example.save(tmp_path) if example.file else tmp_path / "example.yaml"
        if example.language != "yaml":
            continue
        if not example.file:
            path.write_text(example.code, "utf-8")
        data = parse_yaml(path.read_text("utf-8"), example.place).data
        if "derivatives" in data:
            load_process(path)
        elif "batches" in data and not example.excused:
            write_examples(tmp_path / "examples")
            assert load_batches(path).remarks == [], example.place
            (tmp_path / "fit").mkdir()
            shutil.copy(tmp_path / data["process"], tmp_path / "fit" / "process.yaml")  # which a fit would write
        elif not example.excused:
            assert load_campaign(path).warnings() == [], example.place


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_paths_in_the_text_exist(page):
    for span in code_spans(page):
        if command := re.match(r"dctmpc ([a-z]+)", span):
            assert command[1] in COMMANDS
            assert set(re.findall(r"--[a-z-]+", span)) <= options(command[1]), span
        if re.fullmatch(rf"({'|'.join(FOLDERS)})/[\w./]*", span):
            assert (ROOT / span).exists(), f"there is no {span}"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_is_listed_with_its_options(command):
    row = re.search(rf"^\| `dctmpc {command}\b.*", text("docs/reference/commands.md"), re.MULTILINE)
    assert row, f"add {command} to docs/reference/commands.md"
    assert set(re.findall(r"--[a-z-]+", row[0])) == options(command)


def test_each_function_of_the_equations_is_listed():
    assert set(FUNCTIONS) <= set(code_spans("docs/reference/processes.md"))


def test_pages_that_the_source_names_exist():
    sources = [path for folder in FOLDERS for kind in ("py", "yaml") for path in (ROOT / folder).rglob(f"*.{kind}")]
    for source in [*sources, ROOT / "Makefile", ROOT / "constraints.txt"]:
        if "node_modules" not in source.parts and "stored" not in source.parts:
            for page in re.findall(r"\bdocs/[\w/-]+\.md", source.read_text("utf-8")):
                assert page in PAGES, f"{source} names {page}"
