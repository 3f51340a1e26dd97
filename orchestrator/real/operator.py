"""An operator's orders for one real reactor. Its actor reads them at each step, so they outlast any restart."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence

import numpy as np

from dctmpc import InputError, Process
from dctmpc.io import suggest
from dctmpc.process.doses import Doses
from orchestrator.store import RunRecord, Store
from workers.real.journal import Order


def take_over(store: Store, run: str, assignments: Sequence[str]) -> str:
    """With no assignments, it is put on hold. Returns what will happen, in words."""
    record = _controlled(store, run)
    inputs = _inputs(process := store.process(record.process), assignments)
    store.journal(record.run).save_order(order := Order(uuid.uuid4().hex, inputs))
    return f"{record.run}: from its next step, {order_text(process, order)}"


def give_back(store: Store, run: str) -> str:
    journal = store.journal((record := _controlled(store, run)).run)
    journal.save_order(None)
    return f"{record.run}: from its next step, its controller has it."


def order_text(process: Process, order: Order) -> str:
    if not order.inputs:
        return "it is on hold. No input is written, and the safe ones do not take over."
    once = dict(zip(process.input_names, process.boluses.tolist(), strict=True))
    named = ", ".join(f"{name} = {value:g}{' once' * once[name]}" for name, value in order.inputs.items())
    return f"an operator has set {named}. Nothing else changes, and the safe inputs do not take over."


def _controlled(store: Store, run: str) -> RunRecord:
    real = [record for record in store.records() if record.real]
    found = [record for record in real if record.run == run] or [record for record in real if record.name == run]
    if len(found) != 1:
        remedy = suggest(run, [record.run for record in real]) if real else "It has only simulated ones."
        raise InputError(f"{store.folder}: has no one real reactor {run}. {remedy}")
    if found[0].status == "finished" or found[0].settings["plant"]["advisory"]:
        raise InputError(f"{found[0].run} is over or only advised, so nothing is written to it. Use the equipment.")
    return found[0]


def _inputs(process: Process, assignments: Sequence[str]) -> dict[str, float]:
    inputs = dict[str, float]()
    for text in assignments:
        name, _, number = (part.strip() for part in text.partition("="))
        if name not in process.input_names or name in inputs:
            remedy = "Give it once." if name in inputs else suggest(name, process.input_names)
            raise InputError(f"{text}: expected INPUT=VALUE. {remedy}")
        try:
            inputs[name] = float(number)
        except ValueError:
            inputs[name] = math.nan
        place = process.input_names.index(name)
        low, high = process.input_bounds[:, place]
        if not low <= inputs[name] <= high:
            raise InputError(f"{text}: give a number from {low:g} to {high:g}, with a point and no unit.")
        nearest = Doses(process).rounded(np.full(len(process.inputs), inputs[name]))[place]
        if not math.isclose(nearest, inputs[name], abs_tol=1e-9 * (high - low)):
            raise InputError(f"{text}: the device cannot give that. The nearest that it can is {nearest:.10g}.")
    return inputs
