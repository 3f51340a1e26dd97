"""Read a log as that of a batch which is running, or which is over."""

import datetime as dt
import math
import tempfile
from pathlib import Path

from dctmpc.io.dates import time_zone
from dctmpc.io.log import Log
from dctmpc.io.log_cells import LogTable
from dctmpc.io.log_settings import LogSettings, PastLogSettings
from dctmpc.io.log_times import Span
from dctmpc.io.sheets import read_sheets
from orchestrator.fitting.log_files import LogFiles

START = dt.datetime(2031, 3, 4, 9)
KEYS = {"time": "t", "columns": {"X": "x"}}
FORMS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S%z",
    "%Y/%m/%d %H:%M:%S.%f",
    "%d.%m.%Y %H:%M",
    "%d/%m/%y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%Y %H:%M",
    "%a, %B %d, %Y at %I:%M%p",
]


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def live(content, start=START.replace(tzinfo=dt.UTC), hours=48, speed=1, **keys):  # noqa: B008
    settings = LogSettings(**{"file": "log.csv", "time_zone": "UTC"} | KEYS | keys)
    zone = settings.time_zone and time_zone(settings.time_zone)
    table = LogTable(settings, read_sheets(Path(settings.file), as_bytes(content)))
    return Log(table, settings, Span(start, hours, hours, "h", zone, settings.dates, 3600 / speed))


def past(content, start=START, until=math.inf, zone=None, order=None, hours=48, **keys):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "log.csv")).write_bytes(as_bytes(content))
        return LogFiles().read(
            PastLogSettings(file=str(path), **KEYS | keys), Span(start, until, hours, "h", zone, order)
        )


def pairs(log, name="X"):
    found = log.readings[name]
    return list(zip(found.time.round(9).tolist(), found.low.round(9).tolist(), strict=True))


def complaints(log):
    return "\n".join(flaw.text for flaw in sorted(log.flaws))
