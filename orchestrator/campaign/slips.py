"""What is valid in a campaign, but more likely a slip than meant."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from dctmpc import ControllerSettings, Process
from dctmpc.io import Document, KeyPath, Location, dotted, is_note, leaves
from dctmpc.process.checks import process_warnings
from dctmpc.settings import OUTSIDE_KEYS, TUBE_KINDS
from orchestrator.campaign.processes import Processes

_OWN_KEYS = {
    "nmpc": ("horizon",),
    "profile": ("inputs",),
    "custom": ("factory", "options", "folder", "files", "timeout_seconds"),
}


def likely_slips(campaign: Document, variants: Iterable[Document], processes: Processes) -> list[str]:
    """A line for each. `variants` has the campaign with each variant's values, and all are valid."""
    used: set[tuple[KeyPath, Location]] = set()
    ignored: dict[tuple[KeyPath, Location], str] = {}
    named: dict[str, Process] = {}
    for variant in variants:
        named[variant.get(("process",))] = processes.get(variant, ("process",))
        for path, reason in _reasons_to_ignore(variant):
            if reason:
                ignored.setdefault((path, variant.locate(path)), reason)
            else:
                used.add((path, variant.locate(path)))
    places: dict[str, list[Location]] = defaultdict(list)
    for (path, where), reason in ignored.items():
        if (path, where) not in used:  # what several variants share need matter to only one
            places[f"{dotted(path)}: has no effect, since {reason}"].append(where)
    lines = [f"{at[0]}{f' and {len(at) - 1} more' * (len(at) > 1)}: {text}" for text, at in places.items()]
    lines += _repeated_values(campaign)
    for name, process in named.items():
        source = process.name if name.endswith(".process.json") else name
        lines += [f"{source}: {dotted(path)}: {text}" for path, text in process_warnings(process)]
    return lines


def _reasons_to_ignore(variant: Document) -> Iterator[tuple[KeyPath, str | None]]:
    """Each given key that only some runs read, and why this variant's do not."""
    kind = variant.get(("controller", "kind"), ControllerSettings.model_fields["kind"].default)
    gaussian = any(variant.get(("measurement", key)) for key in ("sd", "relative_sd"))
    read = {"kind", "filter", *_OWN_KEYS.get(kind, ())}
    if kind in TUBE_KINDS or variant.get(("controller", "filter")):
        read |= ControllerSettings.model_fields.keys() - {*OUTSIDE_KEYS, *["dither"] * (kind not in TUBE_KINDS)}
    for key, value in variant.get(("controller",), {}).items():
        reason = None
        if key == "inputs" and kind != "profile":
            reason = f"the {kind} controller chooses its own. Add `kind: profile` to apply them, or remove them."
        elif key == "filter" and kind in TUBE_KINDS:
            reason = f"the {kind} controller proves its own steps. Remove it, or choose another `kind`."
        elif key not in read:
            reason = f"the {kind} controller does not read it. Remove it, or choose another `kind`."
        elif key == "risk" and not gaussian:
            reason = "no noise is Gaussian. Add measurement.sd, or remove it."
        if value not in ({}, None) and not is_note(key):
            yield ("controller", key), reason
    for section, key in (("disturbance", "bound"), ("measurement", "bound"), ("actuation", "relative")):
        if variant.get((section, "kind"), "none") != "none":
            reason = f"nothing has a bound. Add {section}.{key}, by {'input' if section == 'actuation' else 'state'}."
            bounded = variant.get((section, "bound")) or variant.get((section, "relative"))
            yield (section, "kind"), None if bounded else reason


def _repeated_values(campaign: Document) -> Iterator[str]:
    """As in `[190,5,210,5]`, whose spacing gives nothing away."""
    for inner, values in leaves(campaign.get(("variants", "grid"), {})):
        path = ("variants", "grid", *inner)
        if repeated := [value for value, count in Counter(v for v in values if type(v) is int).items() if count > 1]:
            remedy = "Write decimals with a point, or use `repeats`."
            yield f"{campaign.locate(path)}: {dotted(path)}: has {repeated[0]} more than once. {remedy}"
