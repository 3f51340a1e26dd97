"""Read users' YAML files and tables and check them, so that every complaint names a file, a line and a remedy."""

from dctmpc.io.document import Document, KeyPath, Location, Problem, dotted, leaves
from dctmpc.io.spelling import Spelling, appearance, suggest, unknown_keys
from dctmpc.io.table import Table, read_table
from dctmpc.io.units import same_unit
from dctmpc.io.validation import is_note, key_paths, validate
from dctmpc.io.yaml_text import dump_yaml, parse_yaml, read_yaml

__all__ = [
    "Document",
    "KeyPath",
    "Location",
    "Problem",
    "Spelling",
    "Table",
    "appearance",
    "dotted",
    "dump_yaml",
    "is_note",
    "key_paths",
    "leaves",
    "parse_yaml",
    "read_table",
    "read_yaml",
    "same_unit",
    "suggest",
    "unknown_keys",
    "validate",
]
