"""A ranking as a table for the terminal. Users' names are always printed as plain text."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from orchestrator.campaign.naming import telling_digits, values_label
from orchestrator.comparison.ranking import CONFIDENCE, Mean, RankedVariant, Ranking
from orchestrator.terminal.display import printable
from orchestrator.terminal.summary import ESTIMATE_NOTE, MAX_ROWS, print_table

_STYLES = {"certified": None, "uncertified": "yellow", "unfinished": "dim", "failed": "red", "violated": "red"}

_MOST_SETTINGS = 4  # in a variant's label. `--json` has them all.


def print_ranking(console: Console, ranking: Ranking, against: str | None = None, *, searched: bool = False) -> None:
    """A long table keeps its best and its worst variants. A search names its own winner, which is a whole trial."""
    goal, variants = ranking.goal, ranking.variants
    several = len({variant.campaign for variant in variants}) > 1
    cut = len(variants) > MAX_ROWS
    shown = (*variants[: MAX_ROWS - 10], *variants[-10:]) if cut else variants
    console.print(printable(f"{goal.process}, by {goal.heading} ({'higher' if goal.maximize else 'lower'} is better)"))

    digits = telling_digits([variant.settings for variant in variants])
    labels = [(_name(variant, several), _unsaid(variant, digits)) for variant in shown]
    table = _table(goal.heading, shown, [f"{name} ({unsaid})" if unsaid else name for name, unsaid in labels])
    roomy = console.options.update_width(10 * console.width)
    if console.is_terminal and console.measure(table, options=roomy).maximum > console.width:
        print_table(console, _table(goal.heading, shown, [name for name, _ in labels]))
        if listed := [printable(f"{name}: {unsaid}") for name, unsaid in labels if unsaid]:
            console.print("", *listed, sep="\n", style="dim")
    else:
        print_table(console, table)

    console.print()
    if cut:
        console.print(f"These are the first {MAX_ROWS - 10} and last 10 of {len(variants)} variants. --csv has all.")
    console.print("Violations, uncertified steps and contradictions are summed over the runs.")
    if any(variant.objective and variant.objective.margin is not None for variant in variants):
        console.print(f"± is the {CONFIDENCE:.0%} confidence interval of the mean.")
    if any(variant.estimated for variant in shown):
        console.print(ESTIMATE_NOTE)
    if any(variant.differences for variant in variants):
        console.print(printable(f"The difference is from {against}, on the same plants with the same noise."))
        for line in _pooled_differences(variants):
            console.print(printable(line))
    elif against:
        console.print(printable(f"There is no difference to give: no run finished beside one of {against} that did."))
    if not searched:
        console.print(printable(_conclusion(ranking, several)), soft_wrap=False)


def _table(objective: str, variants: Sequence[RankedVariant], labels: Sequence[str]) -> Table:
    ratios = any(variant.ratio for variant in variants)
    shares = any(variant.share and variant.share != variant.ratio for variant in variants)  # a yield's is its ratio
    paired = any(variant.differences for variant in variants)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1), show_edge=False)
    table.add_column("#", justify="right", no_wrap=True)
    table.add_column("variant", overflow="fold")
    table.add_column("verdict", no_wrap=True)
    optional = ["difference"] * paired + ["/ optimum"] * ratios + ["share"] * shares
    for heading in ("runs", objective, *optional, "viol.", "uncert.", "contr."):
        table.add_column(Text(printable(heading)), justify="right", overflow="fold")
    for variant, label in zip(variants, labels, strict=True):
        cells = (
            str(variant.rank or "-"),
            printable(label),
            variant.verdict,
            str(variant.repeats) if variant.finished == variant.repeats else f"{variant.finished}/{variant.repeats}",
            "~" * variant.estimated + _shown(variant.objective),
            *[_shown(Mean.of(variant.differences))] * paired,
            *[_shown(variant.ratio)] * ratios,
            *[_shown(variant.share)] * shares,
            *map(str, (variant.violations, variant.uncertified_steps, variant.contradictions)),
        )
        table.add_row(*map(Text, cells), style=_STYLES[variant.verdict])
    return table


def _pooled_differences(variants: Sequence[RankedVariant]) -> Iterator[str]:
    """For each controller that met several plants."""
    groups = defaultdict[str, list[RankedVariant]](list)
    for variant in (variant for variant in variants if variant.differences):
        own = {key: value for key, value in variant.settings.items() if key.startswith(("controller.", "model."))}
        groups[repr((variant.campaign, own))].append(variant)
    for group in [group for group in groups.values() if len(group) > 1][:MAX_ROWS]:
        parts = [part for part in group[0].name.split(", ") if all(part in other.name.split(", ") for other in group)]
        differences = [value for variant in group for value in variant.differences]
        yield f"  {', '.join(parts) or group[0].name}: {_shown(Mean.of(differences))} over {len(differences)} pairs."


def _conclusion(ranking: Ranking, several: bool) -> str:
    if (winner := ranking.winner) is None or winner.objective is None:
        return "No winner: no variant has a result from finishing every run within its limits."
    text = f"Best: {_name(winner, several)}."
    if winner.verdict != "certified":
        text += " It kept its limits, but with no guarantee."
    rivals = [variant for variant in ranking.variants[1:] if variant.rank and variant.verdict == winner.verdict]
    if rivals and rivals[0].rank == winner.rank:
        text += f" It ties with {_name(rivals[0], several)}."
    elif rivals and rivals[0].objective and winner.objective.overlaps(rivals[0].objective):
        text += f" Its interval overlaps that of {_name(rivals[0], several)}, so more repeats may change the order."
    return text


def _name(variant: RankedVariant, several: bool) -> str:
    return f"{variant.campaign}: {variant.name}" if several else variant.name


def _unsaid(variant: RankedVariant, digits: Mapping[str, int]) -> str:
    """The differing settings that its name does not spell already."""
    spelt = f", {variant.name}, "
    texts = (values_label({key: value}, digits) for key, value in variant.settings.items())
    unsaid = [text for text in texts if f", {text}, " not in spelt]
    more = len(unsaid) - _MOST_SETTINGS
    return ", ".join([*unsaid[:_MOST_SETTINGS], f"and {more} more"] if more > 1 else unsaid)


def _shown(mean: Mean | None) -> str:
    if mean is None:
        return "-"
    text = format(mean.value, "#.5g")
    if mean.margin is None:
        return text
    return f"{text} ± {0 if math.isclose(mean.value + mean.margin, mean.value) else mean.margin:.2g}"
