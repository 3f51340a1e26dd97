"""Which variant won: rank the runs of output folders, or of an MLflow experiment."""

from orchestrator.comparison.outcomes import Goal, Outcome, read_folders, read_outcomes
from orchestrator.comparison.ranking import Estimate, Ranking, Variant, Verdict, rank_variants

__all__ = [
    "Estimate",
    "Goal",
    "Outcome",
    "Ranking",
    "Variant",
    "Verdict",
    "rank_variants",
    "read_folders",
    "read_outcomes",
]
