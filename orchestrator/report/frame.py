"""One HTML file that holds its data, its code and plotly.js, and may load nothing else."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from orchestrator.report import answers


def render(template: str, own_scripts: Sequence[str], data: dict[str, Any], **values: Any) -> str:
    """The template and the scripts are in `assets`. The scripts get `data`, and the template the `values`."""
    plotly = (resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    scripts = [plotly, "\n".join(map(_asset, ("plots.js", *own_scripts)))]
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shown": answers.shown, "counted": answers.counted, "limit": _limit}
    return environment.get_template(template).render(
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        style=_asset("page.css"),
        scripts=scripts,
        hashes=[base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts],
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        **values,
    )


def _limit(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else "none"


def _asset(name: str) -> str:
    return (resources.files("orchestrator.report") / "assets" / name).read_text(encoding="utf-8")
