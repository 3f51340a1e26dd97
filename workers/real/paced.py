"""The measure-decide-actuate loop on the wall clock. Step k is due at origin + k · step_seconds, so nothing drifts."""

from __future__ import annotations

import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from dctmpc import Controller, Decision, Process
from dctmpc.arrays import Array
from dctmpc.process.sensors import AnyAssay
from workers import rows
from workers.plant import Actuation, Inputs, Reading
from workers.reactor import Failure
from workers.real.journal import Event, Journal, Order, Position, SavedState, Told
from workers.real.plant_io import UNKNOWN_DOSE, PlantIO
from workers.real.sampling import Sampler, Samples
from workers.real.settings import RealPlantSettings
from workers.rows import Row
from workers.spec import ReactorSpec

_TOO_LATE = 0.5  # of a step: a later sample or input is not this step's, so nothing covers it
_DOSE_LATE = 0.1  # likewise for a sample that a bolus is to follow, unless the deadline is later
_REFINING = 0.25  # of the time to the deadline: after it, the controller finishes the plan that it has
_GAP: Row = {"status": "recovery", "cover": 0, "gap": True}


class Ending(NamedTuple):
    """How the control of a real reactor ended. A batch that was `stopped` is left for a resume."""

    status: Literal["finished", "stopped", "failed"]
    error: str | None = None  # of one that failed
    traceback: str | None = None

    def left_unsafe(self, problem: str) -> Ending:
        """A failure whatever came before, with the reason why the safe inputs may not hold in first place."""
        return Ending("failed", " ".join(filter(None, (problem, self.error))), self.traceback)


class PacedReactor:
    """Creating one reads the journal and touches no input. `drive` goes on from where the clock is."""

    def __init__(
        self, process: Process, spec: ReactorSpec, controller: Controller, io: PlantIO, journal: Journal
    ) -> None:
        assert isinstance(spec.settings.plant, RealPlantSettings)
        self._process, self._settings, self._plan_every = process, spec.settings.plant, spec.settings.record.plan_every
        self._controller, self._io, self._journal = controller, io, journal
        self._solver, self._sampler = ThreadPoolExecutor(1), Sampler(process, spec.settings, io)
        self._sees_all = set(process.state_names) <= set(spec.settings.always_read(process))
        self._beats, self._next_beat, self._origin = itertools.count(1), -math.inf, math.inf
        self._state, self._uncovered = controller.start(spec.controller_seed), 0
        self._state_step = self._step = 0  # what the controller's state is for, and the next step without a row
        self._only_doses = bool(process.boluses.all())  # Then nothing acts but what the journal has.
        self._held: Inputs | None = io.safe if self._only_doses else None  # what the last step left the inputs at
        self._obeyed: set[str] = set()  # an operator's orders, whose doses are not to be given again
        self._safe_since = math.inf  # when the safe inputs were confirmed, if nothing has been written since
        self.stop = threading.Event()
        self._restore()

    def drive(self, origin: float) -> Ending:
        """Control until the batch ends, fails or is stopped, and then write the safe inputs.

        The rows are in the journal. `origin` is the wall-clock time of step 0, unless the batch has begun before.
        """
        try:
            if math.isinf(self._origin):
                self._journal.append("start", origin=origin)
                self._origin = origin
                self._sampler.begin(origin, [])
            ending = self._run()
        except Exception as error:
            ending = Ending("failed", *Failure.of(f"step {self._step}", error))
        finally:
            problem = self._io.make_safe(self._journal)
            self._io.close()
            self._sampler.close()
        return ending.left_unsafe(problem) if problem else ending

    def _run(self) -> Ending:
        process = self._process
        while self._step <= process.steps:
            on_time = time.time() < self._due(self._step)
            if not self._wait_until(self._due(self._step)):
                return Ending("stopped")
            reached = max(self._step, int((time.time() - self._origin) / self._settings.step_seconds))
            if on_time and reached - self._step > self._settings.max_gap_steps:  # as when the machine was suspended
                raise TimeoutError(f"the clock jumped to step {reached}. Check the batch, then resume with --after-gap")
            if self._fill_gap(min(reached, process.steps)):
                continue  # which took time
            self._io.notes.clear()
            if self._step < process.steps:
                self._take_step()
            else:
                _, (_, news, faults), row = self._sampler.take(self._step, sensors=reached == process.steps)
                self._record(row, news=news, faults=faults)
        return Ending("finished")

    def _fill_gap(self, reached: int) -> bool:
        """Record the steps that were missed, and return whether there were any.

        A controller that cannot find the state from one step's readings is taken through those at the safe inputs.
        """
        first, process, safe = self._step, self._process, self._io.safe
        if stayed_safe := self._stayed_safe(reached - first):
            too_late = time.time() > self._due(reached + self._latest)  # a write would leave this step's input unknown
            reached = min(reached + too_late, process.steps)
        for step in range(first, reached):
            note = "No controller was running at this step."
            if stayed_safe and (self._only_doses or self._safe_since <= self._due(step)):
                told = Told(self._held is None, [math.nan] * len(process.signal_names), safe.tolist(), trials=0)
                self._retake(step, told, [])
                self._held = safe
                row = self._gap_row(
                    step, f"{note} {'No dose was given' if self._only_doses else 'The safe inputs held'}."
                )
                self._record(
                    row | (rows.actuation_row(process, Actuation(safe)) if self._only_doses else {}),
                    told=told._asdict(),
                )
            else:
                self._record(self._gap_row(step, note))
        return self._step > first

    @property
    def _latest(self) -> float:
        """The share of a step after which it is not begun."""
        dosing = max(_DOSE_LATE, self._settings.deadline / self._settings.step_seconds)
        return dosing if self._process.boluses.any() else _TOO_LATE

    def _stayed_safe(self, missed: int) -> bool:
        """Whether the inputs can be taken to be as they were left. In a long gap, someone may have fed by hand."""
        if self._only_doses:
            return missed <= self._settings.max_gap_steps
        away = (time.time() - self._safe_since) / self._settings.step_seconds
        if self._sees_all or not 0 <= away <= self._settings.max_gap_steps:
            return False
        return self._io.same(self._io.inputs(), self._io.safe)

    def _retake(self, step: int, told: Told, assays: list[AnyAssay]) -> None:
        """Bring the controller's state past a step whose input is settled, with no solve."""
        if step and (told.adrift or self._state_step < step):
            self._state = self._controller.skip(self._state, step - self._state_step)
        measurement, applied = np.array(told.measurement), np.array(told.applied)
        self._state, _ = self._controller.step(
            self._state, measurement, assays=assays, applied=applied, hurry=True, trials=told.trials
        )
        self._state_step = step + 1

    def _due(self, step: float) -> float:
        return self._origin + step * self._settings.step_seconds

    def _wait_until(self, moment: float) -> bool:
        """Beat meanwhile, from this thread, so that a loop that hangs falls silent. False means that it must stop."""
        while moment > time.time() and not self.stop.is_set():
            if time.monotonic() >= self._next_beat:
                self._beat()
            # In short naps, so that a clock that is set forward is noticed.
            self.stop.wait(min(moment - time.time(), self._next_beat - time.monotonic(), 1.0))
        return not self.stop.is_set()

    def _pause(self, seconds: float) -> bool:
        return self._wait_until(time.time() + seconds)

    def _beat(self) -> None:
        self._next_beat = time.monotonic() + self._settings.beat_every
        self._io.beat(next(self._beats))

    def _take_step(self) -> None:
        process, settings, io, step = self._process, self._settings, self._io, self._step
        samples, self._safe_since = self._sampler.take(step), math.inf
        began_late, off_grid = self._lateness() > self._latest, self._lateness() > _TOO_LATE
        if off_grid and self._sampler.timed:
            samples = samples._replace(measurement=samples.measurement * np.nan)
        row, found = samples.row, io.inputs()
        adrift = off_grid or self._state_step < step or self._held is None or not io.same(found, self._held)
        if step and adrift:
            io.notes.append("The inputs since the last step, or their timing, are not known.")
            self._state = self._controller.skip(self._state, step - self._state_step)

        began, order = time.perf_counter(), None if settings.advisory else self._journal.order()
        manual = order and self._manual(order, found)
        state, decision = self._decide(samples, settings.deadline, manual)
        seconds = time.perf_counter() - began
        planless = _uncovered(decision) and not order
        if safe := not order and self._uncovered + planless >= settings.max_uncovered_steps:
            io.notes.append("Too many steps in a row were not covered, so the safe inputs apply.")
        advice = io.safe if safe else self._within_max_move(decision.input, found) if manual is None else manual
        if (began_late or self._lateness() > _TOO_LATE) and (advice * process.boluses).any():
            io.notes.append("It is too late in the step for a dose, so none is given.")
            advice, order = np.where(process.boluses, 0, advice), order and order._replace(identity="")
        row |= rows.advice_row(process, advice, safe=safe) | {"manual": bool(order)}
        unknown = self._either_way(advice * np.nan, advice)
        told = Told(adrift, samples.measurement.tolist(), unknown.tolist(), decision.trials)
        intent = {"row": row | rows.decision_row(process, decision, seconds), "told": told._asdict()}
        self._journal.append("intent", **intent, **({"order": order.identity} if order else {}))
        self._obeyed |= {order.identity} if order else set()

        if settings.advisory or (order and not order.inputs):
            held, shown = found, time.time()
        else:
            held, shown = io.write(advice, (_TOO_LATE - self._lateness()) * settings.step_seconds, self._pause)
        late = (shown - self._due(step)) / settings.step_seconds
        if too_late := off_grid or (late > _TOO_LATE and np.isfinite(held).all() and not io.same(held, found)):
            io.notes.append(f"The input landed {late:.0%} of a step late.")
        applied = decision.input
        if too_late or not io.same(held, decision.input):
            # The certificate was for another input. Take the step again with the real one, to see what holds.
            applied = held * np.nan if too_late else self._either_way(held, advice)
            state, decision = self._decide(samples, 0.9 * settings.step_seconds, applied)
        spoilt = _uncovered(decision) and not (safe or settings.advisory or order)  # by a late or refused write
        self._uncovered = self._uncovered + 1 if planless or spoilt else 0
        row |= rows.decision_row(process, decision, seconds) | rows.actuation_row(process, Actuation(held))
        row |= {"late_seconds": late * settings.step_seconds, "gap": bool(np.isnan(held).any())}
        _, news, faults = self._sampler.reviewed(samples, decision)
        row["note"] = " ".join([*io.notes, *news, decision.note]).strip()
        self._state, self._state_step, self._held = state, step + 1, np.where(process.boluses, 0, held)
        plan = decision.plan if step % self._plan_every == 0 else None
        told = told._replace(applied=applied.tolist(), trials=decision.trials)
        plans = rows.plan_rows(process, step, plan) if plan else []
        self._record(row, plans=plans, told=told._asdict(), news=news, faults=faults)
        self._journal.save_state(SavedState(step + 1, self._controller.dump(state), self._uncovered))

    def _manual(self, order: Order, found: Inputs) -> Inputs:
        """What an operator asks for at this step."""
        process, left = self._process, self._io.safe if self._held is None else self._held
        kept = np.where(np.isnan(found), np.where(np.isnan(left), self._io.safe, left), found)
        asked = np.array([order.inputs.get(name, value) for name, value in zip(process.input_names, kept, strict=True)])
        self._io.notes.append("An operator has set the input." if order.inputs else "An operator has it on hold.")
        return np.where(process.boluses & (order.identity in self._obeyed), 0, asked)

    def _either_way(self, held: Inputs, ordered: Inputs) -> Array:
        """As `applied`. A dose whose fate is unknown was anything from none to all of it."""
        if not (unknown := self._process.boluses & np.isnan(held)).any():
            return held
        return np.where(unknown, np.sort([0 * ordered, ordered], axis=0), held)

    def _within_max_move(self, wanted: Inputs, found: Inputs) -> Inputs:
        """Keep `max_move` from what the equipment holds, which the controller does not know after a gap."""
        if not self._step:  # the first move is from `rest`
            return wanted
        moves = np.where(self._process.boluses, np.inf, self._process.max_moves)
        reachable = np.where(np.isnan(found), wanted, np.clip(wanted, found - moves, found + moves))
        if self._io.same(reachable, wanted) or not np.isfinite(wanted).all():
            return wanted
        self._io.notes.append("The move was cut to its max_move.")
        return reachable

    def _lateness(self) -> float:
        """How far into this step the clock is, as a share of a step."""
        return (time.time() - self._due(self._step)) / self._settings.step_seconds

    def _decide(self, samples: Samples, deadline: float, applied: Array | None = None) -> tuple[Any, Decision]:
        """A solve that misses the deadline is left to finish unheeded, and the last plan is followed."""
        limit = self._due(self._step) + deadline
        step = partial(self._controller.step, self._state, samples.measurement, assays=samples.delivery.assays)
        if (spare := _REFINING * (limit - time.time())) > 0:
            solving = self._solver.submit(step, applied=applied, seconds=spare)
            while not wait([solving], min(max(limit - time.time(), 0), self._settings.beat_every)).done:
                if time.time() >= limit or self.stop.is_set():
                    break
                self._beat()
            if solving.done():
                return solving.result()
            solving.cancel()
        if applied is None:
            self._io.notes.append("The decision missed its deadline.")
        return step(applied=applied, hurry=True)

    def _record(self, row: Row, **fields: Any) -> Event:
        event = {"row": row, "plans": []} | {key: value for key, value in fields.items() if value}
        self._journal.append("row", **event)
        self._step += 1
        return event

    def _gap_row(self, step: int, note: str) -> Row:
        row = rows.reading_row(self._process, step, Reading(np.full(len(self._process.signal_names), np.nan)))
        row["timestamp"] = round(1000 * self._due(step))
        return row | _GAP | {"contradiction": False, "falsified": False, "doubted": False, "note": note}

    def _restore(self) -> None:
        events = self._journal.events()
        if (position := Position.of(events)).origin is None:
            return
        self._origin, self._step = position.origin, position.steps
        if saved := self._journal.state():
            self._state, self._state_step = self._controller.load(saved.controller), saved.step
            self._uncovered = saved.uncovered
        past = [event for event in events if event["event"] == "row"]
        last = next(event for event in reversed(events) if event["event"] not in ("safe", "released"))
        if last["event"] == "intent":  # never written again: it may have landed, and it is out of date
            ordered = np.array([last["row"].get(f"advice.{name}", np.nan) for name in self._process.input_names])
            given = np.where(self._process.boluses & (ordered == 0), 0, np.nan)
            note = "The controller died around this write, which may or may not have landed."
            note += f" {UNKNOWN_DOSE}" * bool(np.isnan(given[self._process.boluses]).any())
            row = last["row"] | rows.actuation_row(self._process, Actuation(given)) | _GAP | {"note": note}
            past.append(self._record(row, told=last.get("told")))
        elif events[-1]["event"] == "row":
            held = [last["row"].get(f"u.{name}", np.nan) for name in self._process.input_names]
            self._held = np.where(self._process.boluses, 0, held)
        self._obeyed = {event["order"] for event in events if "order" in event}
        if events[-1]["event"] == "released":
            self._safe_since = events[-1]["at"]
        for event in past[self._state_step :]:  # the state is saved after the row, so it may lack the last ones
            if "told" in event:
                assays = [rows.assay_of(fields) for fields in event["row"].get("assays", ())]
                self._retake(event["row"]["step"], Told(**event["told"]), assays)
        self._sampler.begin(self._origin, past)


def _uncovered(decision: Decision) -> bool:
    """One wild sample must not put the safe inputs on. If the plant is what is wrong, the next sample tells."""
    return decision.status == "recovery" and not decision.doubted
