"""No module comes to import itself. An import inside a function counts, and one under TYPE_CHECKING does not."""

import graphlib

import grimp
import pytest


def packages_around(module):
    parts = module.split(".")
    return {".".join(parts[:length]) for length in range(1, len(parts) + 1)}


def import_circle(*packages):
    """One circle, if there is any. To import `a.b` from outside `a` is to run the `__init__` of `a` too."""
    graph = grimp.build_graph(*packages, exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    for module, imported in imports.items():
        imports[module] |= set().union(*map(packages_around, imported)) - packages_around(module)
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_there_is_no_import_circle():
    circle = import_circle("dctmpc", "workers", "orchestrator")
    assert not circle, " imports ".join(circle)


@pytest.mark.parametrize(
    ("second", "circle"),
    [
        ("def later():\n    import made.first", {"made.first", "made.second"}),
        ("import made.inner.leaf", {"made.first", "made.second", "made.inner"}),
        ("from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import made.first", set()),
    ],
    ids=["in a function", "through a package", "for types only"],
)
def test_a_circle_would_be_found(tmp_path, monkeypatch, second, circle):
    (tmp_path / "made/inner").mkdir(parents=True)
    sources = {"__init__": "", "first": "import made.second", "second": second}
    for name, source in (sources | {"inner/__init__": "import made.first", "inner/leaf": ""}).items():
        (tmp_path / "made" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert set(import_circle("made")) == circle
