"""A plant as the control loop needs it: in arrays, with failures as missing values, and each write read back."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc import Process
from dctmpc.arrays import Array
from workers.plant import Inputs
from workers.real.journal import Journal
from workers.real.plant import RealPlant, WriteError
from workers.real.settings import SAFE_PATIENCE_SECONDS, RealPlantSettings

UNSAFE = "THE SAFE INPUTS COULD NOT BE WRITTEN, so check the reactor now."
UNKNOWN_DOSE = "A dose may or may not have been given, and it is not ordered again."

_SAME = 1e-6  # of an input's range, which forgives a 32-bit float
_ROUNDED = 5e-4  # and equipment that accepts a value but rounds it, as to 12 bits
_SLACKS = (_SAME, _ROUNDED, 1e-2, 5e-2)  # or more roughly still
_RECENT = 4  # how many writes back a reading is recognised as an earlier write that shows late

Pause = Callable[[float], bool]  # waits for so many seconds, and returns False if there must be no more waiting


class ReadBack(NamedTuple):
    held: Inputs  # NaN where that is unknown
    shown: float  # the wall-clock time from which the equipment has shown it


class _PastWrite(NamedTuple):
    sent: Inputs
    accepted: Inputs  # `sent`, with NaN where it failed or the reading was of an earlier write
    unconfirmed: Inputs  # `sent`, with NaN where the outcome is known
    reading: Inputs  # the last one after it
    may_land_until: float  # on the monotonic clock; -inf if the outcome is known for every input


def _sleep(seconds: float) -> bool:
    time.sleep(seconds)
    return True


class PlantIO:
    """Every reading and write of a real plant goes through this. `notes` collects what went wrong, for a step's row."""

    def __init__(self, process: Process, settings: RealPlantSettings, plant: RealPlant) -> None:
        self._process, self._settings, self.plant = process, settings, plant
        self._span = process.input_bounds[1] - process.input_bounds[0]
        self.safe = np.array(list(settings.safe_inputs(process).values()))
        self.notes: list[str] = []
        self._latest = unknown = self.safe * np.nan  # the last reading of the inputs
        self._writes = [_PastWrite(unknown, unknown, unknown, unknown, -math.inf)]
        self._slack = np.full(len(self.safe), _SAME)  # how roughly each input has been seen to round

    def signals(self, names: Sequence[str]) -> Float[Array, " n"]:
        return self._read(self.plant.read_states, names)

    def inputs(self) -> Inputs:
        """Equipment holds no bolus, so that is 0."""
        self._latest, held = self.safe.copy(), ~self._process.boluses
        if held.any():
            self._latest[held] = self._read(self.plant.read_inputs, list(compress(self._process.input_names, held)))
        return self._latest

    def same(self, first: Inputs, second: Inputs, tolerance: float = _SAME) -> bool:
        return bool((np.abs(first - second) <= tolerance * self._span).all())

    def write(self, value: Inputs, longest: float = math.inf, pause: Pause = _sleep) -> ReadBack:
        """Clamp, write, and watch the inputs for the settling time, or for `longest` seconds if that is shorter.

        A value may show late, or show and be overwritten, so only the last reading counts. A bolus is ordered once, and
        only the answer to that tells whether it was given.
        """
        before, boluses = self._latest, self._process.boluses
        ends = time.monotonic() + (0 if boluses.all() else longest)
        ordered, failure = self._send(value)
        sent = np.where(boluses, 0, ordered)
        settled = time.monotonic() + self._settings.settle
        held, shown = self.safe * np.nan, time.time()
        for reading in self._watch(min(settled, ends), pause, sent):
            if not self.same(reading, held, _ROUNDED):
                shown = time.time()
            held = reading

        now = time.monotonic()
        # A reading that is exactly an earlier, unconfirmed write is that one, late, and not this one, rounded.
        overdue = np.array([past.unconfirmed for past in self._writes[-_RECENT:]])
        belated = (np.abs(held - overdue) <= _SAME * self._span).any(axis=0)
        accepted = np.where(belated | bool(failure), np.nan, sent)
        self._learn_rounding(before, accepted, held)
        slack = np.where(belated | bool(failure), _SAME, self._slack)
        known, whole = np.abs(held - sent) <= slack * self._span, now >= settled
        if _refused(failure) and (whole or len(sent) == 1):  # with several inputs, the others may have been accepted
            known |= True
        pending = [past.sent for past in self._writes if past.may_land_until > now]
        until = -math.inf if known.all() else settled
        self._remember(_PastWrite(sent, accepted, np.where(known, np.nan, sent), held, until), now)
        if not failure and not known.all() and np.isfinite(held).all():
            self._note(f"The write of {self._named(sent)} was not confirmed: it reads back {self._named(held)}.")
            self._note("If it is slow, raise plant.settle_seconds." if whole else "A write has half a step to show.")
        for other in pending:
            if (known & (apart := np.abs(held - other) > _ROUNDED * self._span)).any():
                self._note("An earlier write may still land.")
                known &= ~apart
        return ReadBack(np.where(boluses, self._given(ordered, failure), np.where(known, held, np.nan)), shown)

    def _given(self, ordered: Inputs, failure: Exception | None) -> Inputs:
        """What became of the doses. With several inputs, a refusal that names none may be of another one."""
        declined = isinstance(failure, OSError) and _refused(failure) and len(ordered) == 1
        if isinstance(failure, WriteError):
            given = np.array([failure.given.get(name, 0.0) for name in self._process.input_names])
        elif not failure or isinstance(failure, ConnectionRefusedError) or declined:
            given = 0 * ordered if failure else ordered
        else:
            given = np.where(ordered == 0, 0, np.nan)
        if np.isnan(given[self._process.boluses]).any():
            self._note(UNKNOWN_DOSE)
        return given

    def _remember(self, write: _PastWrite, now: float) -> None:
        """Keep the recent writes, and any older one that may yet land."""
        writes = [*self._writes, write]
        self._writes = [past for past in writes[:-_RECENT] if past.may_land_until > now] + writes[-_RECENT:]

    def _learn_rounding(self, before: Inputs, sent: Inputs, held: Inputs) -> None:
        """A reading near what was sent may be rounded, or the old value. So rounding must first show itself.

        It does when a reading moves to near what was sent, or when it is still as near a whole step later.
        """
        last = self._writes[-1]
        moved = np.abs(held - sent) <= np.abs(held - before)
        stayed = np.abs(before - last.reading) <= _ROUNDED * self._span
        for shows, miss in ((moved, held - sent), (stayed, before - last.accepted)):
            for least, slack in pairwise(_SLACKS):
                rounds = shows & (least * self._span < np.abs(miss)) & (np.abs(miss) <= slack * self._span)
                self._slack[rounds] = np.maximum(self._slack[rounds], slack)

    def make_safe(self, journal: Journal) -> str | None:
        """Write the safe inputs, and keep trying for a while. Returns None once they hold, or else why they do not."""
        if self._settings.advisory:
            return None
        self.notes.clear()
        _try_to_journal(journal, "safe")
        deadline = time.monotonic() + SAFE_PATIENCE_SECONDS
        # If the last write has not shown, a reading that is safe may only be older than both. So wait for it.
        unseen = np.abs(self._writes[-1].unconfirmed - self.safe) > self._slack * self._span
        hold = SAFE_PATIENCE_SECONDS if unseen.any() and self.same(self._latest, self.safe) else 0.0
        while (held := self._try_safe(hold)) is not None:
            if hold:
                hold, deadline = 0.0, time.monotonic() + SAFE_PATIENCE_SECONDS
            if time.monotonic() > deadline:
                return " ".join([UNSAFE, *self.notes, f"It reads back {self._named(held)}."])
            time.sleep(0.5)
        _try_to_journal(journal, "released")
        return None

    def _try_safe(self, hold: float) -> Inputs | None:
        """None if the safe inputs show within the settling time and then hold for as long, or else what was read."""
        sent, failure = self._send(self.safe)

        def is_safe(held: Inputs) -> bool:
            return self.same(held, self.safe) or (not failure and self.same(held, sent, _ROUNDED))

        for held in self._watch(time.monotonic() + (0 if failure else self._settings.settle)):
            if is_safe(held):
                break
        else:
            return held
        for held in self._watch(time.monotonic() + max(self._settings.settle, hold)):
            if not is_safe(held):
                if np.isfinite(held).all():
                    self._note("They showed, and were then overwritten, as by equipment in local mode.")
                return held
        return None

    def _send(self, value: Inputs) -> tuple[Inputs, Exception | None]:
        """What was sent, and why that failed if it did."""
        assert not self._settings.advisory
        if not np.isfinite(value).all():
            raise ArithmeticError(f"the controller chose the input {value}, which was not written")
        names, clamped = self._process.input_names, np.clip(value, *self._process.input_bounds)
        wanted = dict(zip(names, clamped.tolist(), strict=True))
        try:
            rounded = self.plant.write(wanted) or wanted
            return np.array([rounded[name] for name in names]), None
        except Exception as error:
            self._note(f"The write failed: {reason(error)}.")
            return clamped, error

    def _watch(self, until: float, pause: Pause = _sleep, awaited: Inputs | None = None) -> Iterator[Inputs]:
        """Readings of the inputs, ever further apart. The first is at once, and the last at `until` or later.

        Once one is as `awaited`, only the last follows, to spare the equipment.
        """
        began = time.monotonic()
        while True:
            left = until - time.monotonic()
            yield (reading := self.inputs())
            apart = min(max((time.monotonic() - began) / 4, 0.02), 1.0)
            apart = left if awaited is not None and self.same(reading, awaited) else apart
            if left <= 0 or not pause(max(min(apart, until - time.monotonic()), 0)):
                return

    def beat(self, count: int) -> None:
        if not self._settings.advisory:
            with contextlib.suppress(Exception):  # the next step reports a lost connection
                self.plant.beat(count)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self.plant.close()

    def _read(self, read: Callable[[], Mapping[str, float]], names: Sequence[str]) -> Array:
        try:
            found = read()
            values = np.array([found.get(name, np.nan) for name in names], float)
        except Exception as error:
            self._note(f"Reading failed: {reason(error)}.")
            return np.full(len(names), np.nan)
        values[np.isinf(values)] = np.nan
        if missing := [name for name, value in zip(names, values, strict=True) if np.isnan(value)]:
            self._note(f"No good reading of {', '.join(missing)}.")
        return values

    def _named(self, values: Inputs) -> str:
        return ", ".join(f"{name} = {value:.7g}" for name, value in zip(self._process.input_names, values, strict=True))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def _refused(failure: Exception | None) -> bool:
    """Whether the equipment is known not to have taken a write. One whose answer was lost may have landed."""
    if isinstance(failure, WriteError):
        return not failure.may_land
    lost = isinstance(failure, ConnectionError | TimeoutError) and not isinstance(failure, ConnectionRefusedError)
    return failure is not None and not lost


def _try_to_journal(journal: Journal, event: str) -> None:
    """A full disk must not keep the pump running. A batch that never began has no journal to add to."""
    with contextlib.suppress(OSError):
        if journal.path.exists() and journal.path.stat().st_size:
            journal.append(event)


def reason(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
