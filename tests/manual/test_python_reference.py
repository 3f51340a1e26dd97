"""The Python reference is built from docstrings, so those must describe everything that is public."""

import re
from functools import cache

import griffe
import pytest

import dctmpc
import orchestrator
import workers
from tests.manual.pages import ROOT, text

PACKAGES = (dctmpc, workers, orchestrator)
PUBLIC = [f"{package.__name__}.{name}" for package in PACKAGES for name in package.__all__]
NEVER_CONSTRUCTED = ("Design", "Results")  # functions return them, and the reference hides their constructors


@cache
def modules():
    loader = griffe.GriffeLoader(search_paths=[ROOT], extensions=griffe.load_extensions(), docstring_parser="google")
    for package in PACKAGES:
        loader.load(package.__name__)
    return loader.modules_collection


def described(*items):
    """The names under `Args:` and `Attributes:`."""
    sections = [section for item in items if item.docstring for section in item.docstring.parsed]
    listings = [section.value for section in sections if section.kind.value in ("parameters", "attributes")]
    return {entry.name.lstrip("*") for listing in listings for entry in listing if entry.description}


def arguments(item):
    names = [] if item.name in NEVER_CONSTRUCTED else [parameter.name for parameter in item.parameters]
    return [name for name in names if name not in ("self", "cls")]


def gaps(item):
    """What a user can pass to or read from this function or class, and the reference does not explain."""
    if not item.docstring:
        yield f"{item.path} has no docstring"
    if item.is_function:
        yield from (f"{item.path}({name})" for name in arguments(item) if name not in described(item))
    elif item.is_class:
        known = described(item, *(member for member in item.members.values() if member.name == "__init__"))
        known |= {name for name, member in item.members.items() if member.is_attribute and member.docstring}
        yield from (f"{item.path}({name})" for name in arguments(item) if name not in known)
        for name, member in item.members.items():
            if not name.startswith("_") and name not in known and name not in arguments(item):
                yield from gaps(member)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_in_the_reference(name):
    shown = re.findall(r"^::: (\S+)", text("docs/reference/python.md"), re.MULTILINE)
    assert modules()[name].canonical_path in [modules()[path].canonical_path for path in shown]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_field_is_described(name):
    assert list(gaps(modules()[name])) == []
