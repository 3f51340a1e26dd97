"""The manual's pages, and the examples in them. docs/development.md has the conventions."""

import re
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

from dctmpc.io import dump_yaml, parse_yaml

ROOT = Path(__file__).parents[2]
README, TUTORIAL = "README.md", "docs/guides/tutorial.md"
PAGES = [README, "CONTRIBUTING.md", *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))]

_EXCUSE = re.compile(r"^# Not run by the tests: (\w.+)", re.MULTILINE)
_FILE = re.compile(r"(save this as|add this to|change this in) `(\S+)`:$", re.IGNORECASE)


@dataclass(frozen=True)
class Example:
    """A block of code, and what the sentence before it says to do with it."""

    place: str
    language: str
    code: str
    file: str | None
    edits: bool

    @property
    def excused(self):
        return bool(_EXCUSE.search(self.code))

    @property
    def runs(self):
        return self.language in ("sh", "python") and not self.file and not self.excused

    def save(self, folder):
        path, content = folder / self.file, self.code
        if self.edits:
            old, new = (parse_yaml(text, self.place).data for text in (path.read_text("utf-8"), self.code))
            content = dump_yaml(_merged(old, new))
        path.write_text(content, "utf-8")
        return path


def text(page):
    return (ROOT / page).read_text("utf-8")


def examples(page):
    found, lead_in = [], ""
    for token in MarkdownIt().parse(text(page)):
        if token.type == "inline":
            lead_in = " ".join(token.content.split())
        elif token.type in ("fence", "code_block"):
            action, file = match.groups() if (match := _FILE.search(lead_in)) else ("save", None)
            edits, lead_in = not action.lower().startswith("save"), ""
            found.append(Example(f"{page}:{token.map[0] + 1}", token.info, token.content, file, edits))
    return found


def code_spans(page):
    """All that stands in backticks, outside the examples."""
    tokens = (child for token in MarkdownIt().parse(text(page)) for child in token.children or ())
    return [token.content for token in tokens if token.type == "code_inline"]


def save_tutorial_files(folder):
    for example in examples(TUTORIAL):
        if example.file:
            example.save(folder)


def _merged(old, new):
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _merged(old.get(key), value) for key, value in new.items()}
    return new
