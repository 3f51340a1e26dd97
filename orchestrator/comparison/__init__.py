"""Which variant won: rank the runs of output folders, or those that `tracking` reads from MLflow."""

from orchestrator.comparison.outcomes import Goal, Outcome, read_folders, read_outcomes
from orchestrator.comparison.ranking import Mean, RankedVariant, Ranking, Verdict, rank_variants

__all__ = [
    "Goal",
    "Mean",
    "Outcome",
    "RankedVariant",
    "Ranking",
    "Verdict",
    "rank_variants",
    "read_folders",
    "read_outcomes",
]
