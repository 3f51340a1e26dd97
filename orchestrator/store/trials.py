"""A search's trials, judged from the records of their runs, and the best of them as a campaign."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from dctmpc.io import dump_yaml, read_yaml
from dctmpc.io.files import atomic
from orchestrator.store.folder import Store
from orchestrator.store.records import AskedTrial, Manifest, SearchRecord

Verdict = Literal["feasible", "violated", "failed", "invalid", "unfinished"]


@dataclass(frozen=True)
class Trial:
    """It is `unfinished` while a resume could change any of its runs."""

    number: int
    values: dict[str, float]
    runs: Sequence[str]
    verdict: Verdict
    score: float | None = None  # only if every run finished
    excess: float = 0.0  # the largest of its runs'
    error: str | None = None
    ended: int | None = None


class Trials:
    """The trials of a search, as far as the folder has got. The runs of one that has ended are read only once."""

    def __init__(self, store: Store, search: SearchRecord) -> None:
        self._store, self.search, self._all = store, search, list[Trial]()
        self.update(search)

    @classmethod
    def of(cls, store: Store) -> Trials | None:
        """None unless the campaign is a search."""
        search = store.manifest().search
        return cls(store, search) if search else None

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._all)

    def update(self, search: SearchRecord) -> None:
        ended = {trial.number: trial for trial in self if trial.verdict != "unfinished"}
        self.search = search
        self._all = [ended.get(n) or self._judged(n, asked) for n, asked in enumerate(search["trials"], start=1)]

    def cost(self, trial: Trial) -> float:
        """The score, with the sign that makes less better."""
        return math.inf if trial.score is None else -trial.score if self.search["maximize"] else trial.score

    def progress(self) -> Iterator[tuple[Trial, Trial | None]]:
        """Each trial, with the best feasible one up to it. Of equals, that is the first."""
        best = None
        for trial in self:
            if trial.verdict == "feasible" and (best is None or self.cost(trial) < self.cost(best)):
                best = trial
            yield trial, best

    @property
    def best(self) -> Trial | None:
        return min((trial for trial in self if trial.verdict == "feasible"), key=self.cost, default=None)

    def tally(self) -> str:
        """As in `16 of 40 trials: 9 feasible, 7 violated`."""
        counts = Counter(trial.verdict for trial in self)
        verdicts = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
        return f"{counts.total()} of {self.search['count']} trials: {verdicts}"

    def save_best(self) -> None:
        """Its values go under `grid`, so that its runs keep their seeds."""
        if best := self.best:
            campaign = read_yaml(self._store.campaign_file).data
            variants = {key: value for key, value in campaign["variants"].items() if key != "search"}
            variants["grid"] = variants.get("grid", {}) | {key: [value] for key, value in best.values.items()}
            tracking = campaign.get("tracking") or {}
            if isinstance(curves := tracking.get("curves"), list | str) and curves not in ("all", "none"):
                del tracking["curves"]  # it names the search's runs
            heading = f"# Trial {best.number} of the search. Its {self.search['score']} score is {best.score:.6g}.\n"
            with atomic(self._store.best_file) as file:
                file.write((heading + dump_yaml(campaign | {"variants": variants})).encode())

    def _judged(self, number: int, asked: AskedTrial) -> Trial:
        identity = number, asked["values"], asked["runs"]
        if asked["error"]:
            return Trial(*identity, "invalid", error=asked["error"])
        records = list(map(self._store.record, asked["runs"]))
        if not all(record.final for record in records):
            return Trial(*identity, "unfinished", error=next((r.error for r in records if r.retryable), None))
        ended = max(record.ended or 0 for record in records)
        for record in records:
            if record.error or not math.isfinite(record.results["objective"]):
                return Trial(*identity, "failed", error=record.error or "its objective has no value", ended=ended)
        objectives = [record.results["objective"] for record in records]
        worst = min if self.search["maximize"] else max
        score = statistics.fmean(objectives) if self.search["score"] == "mean" else worst(objectives)
        verdict: Verdict = "violated" if any(record.results["violations"] for record in records) else "feasible"
        return Trial(*identity, verdict, score, max(record.results["excess"] for record in records), ended=ended)


def unasked(manifest: Manifest) -> tuple[int, int]:
    """The runs and steps of the trials that a search has yet to ask for, if each is like the first."""
    if not (search := manifest.search):
        return 0, 0
    trials = search["count"] - len(search["trials"])
    return trials * search["trial_runs"], trials * search["trial_steps"]
