"""A section may be given by its main value alone: `controller: nmpc`, `tracking: false`, `variants: wells.csv`."""

from __future__ import annotations

from pathlib import Path

from dctmpc.io import Document, KeyPath, key_paths, read_yaml
from orchestrator.campaign.schema import CampaignSettings

_WITH_KIND = dict.fromkeys(path[:-1] for path in key_paths(CampaignSettings) if path[-1] == "kind")
_TRACKING: KeyPath = ("tracking",)


def implied_key(path: KeyPath, value: object) -> tuple[str, ...]:
    """The key that `value` is for, if `path` is a section. Otherwise nothing."""
    if path in _WITH_KIND and isinstance(value, str) and value.isidentifier():
        return ("kind",)
    return ("enabled",) if path == _TRACKING and isinstance(value, bool) else ()


def expand_shorthand(document: Document, folder: Path) -> Document:
    """A campaign with every section in full, so that other keys can be set in it."""
    for path in (*_WITH_KIND, _TRACKING):
        for key in implied_key(path, document.get(path)):
            document = document.under(path, key)
    if isinstance(document.get(("variants",)), str | list):
        document = document.assign(("variants",), variants_section(document.at(("variants",)), folder))
    return document


def variants_section(value: Document, folder: Path) -> Document:
    """From a list, the name of a table, or the name of a YAML file that holds the section."""
    if isinstance(value.data, str) and value.data.lower().endswith((".yaml", ".yml")):
        value = read_yaml(folder / value.data)
        if isinstance(value.data, dict) and list(value.data) == ["variants"]:
            value = value.at(("variants",))
    if isinstance(value.data, str | list):
        return value.under((), "list" if isinstance(value.data, list) else "table")
    return value
