"""Ask Optuna for a search's next generation. The study is made anew each time, from the trials so far."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from orchestrator.campaign.naming import derive_seed
from orchestrator.campaign.search import Search
from orchestrator.store.trials import Trial, Trials

_WORST = sys.float_info.max


def next_generation(search: Search, trials: Trials) -> list[dict[str, float]]:
    """The values of each new trial. They depend only on the search and on these trials, all of which have ended."""
    space: dict[str, BaseDistribution] = {
        key: IntDistribution(math.ceil(low), int(high)) if whole else FloatDistribution(low, high)
        for key, low, high, whole, _ in search.ranges
    }
    told = list(trials)
    with _quiet():
        seed = derive_seed("search", search.seed, None, {}, len(told)) % 2**32
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.add_trials(
            optuna.trial.create_trial(
                params=trial.values,
                distributions=space,
                value=trials.cost(trial),
                constraints={"limits": _infeasibility(trial)},
            )
            for trial in told
        )
        if not told:
            study.enqueue_trial(search.first)
        size = min(search.settings.generation, search.settings.count - len(told))
        return [study.ask(space).params for _ in range(size)]


def _infeasibility(trial: Trial) -> float:
    """0 if it is feasible. One without a score is worse than any that only broke a limit."""
    return _WORST if trial.score is None else min(trial.excess, _WORST / 2)


@contextmanager
def _quiet() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        optuna.logging.set_verbosity(before)
