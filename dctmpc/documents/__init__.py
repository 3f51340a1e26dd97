"""Read users' YAML files and check them, so that every complaint names a file, a line and a remedy."""

from dctmpc.documents.document import Document, KeyPath, Location, Problem, dotted, leaves
from dctmpc.documents.validation import suggest, validate
from dctmpc.documents.yaml_text import dump_yaml, parse_yaml, read_yaml

__all__ = [
    "Document",
    "KeyPath",
    "Location",
    "Problem",
    "dotted",
    "dump_yaml",
    "leaves",
    "parse_yaml",
    "read_yaml",
    "suggest",
    "validate",
]
