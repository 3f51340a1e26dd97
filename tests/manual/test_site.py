"""The built site must work with no network."""

import re
import subprocess
import sys

import pytest

from tests.manual.pages import ROOT


@pytest.mark.slow
def test_the_site_builds_and_loads_nothing_from_another_host(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "index.html").exists()
    for page in tmp_path.rglob("*.html"):
        html = page.read_text("utf-8")
        assert re.findall(r'<(?!a )\w+ [^>]*(?:src|href)="(?:https?:)?//[^"]*', html) == [], page
        # The theme's script fetches from other hosts for these two.
        assert re.findall(r'class="mermaid"|data-md-component="source"', html) == [], page
