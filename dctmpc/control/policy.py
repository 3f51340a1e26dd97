"""A user's own controller: a callable of the time and the samples, behind the interface that every controller has."""

import ctypes
import json
import sys
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision, known_input, latest_samples
from dctmpc.control.snapshot import dump, load
from dctmpc.errors import InputError
from dctmpc.process.definition import Process
from dctmpc.process.doses import Doses
from dctmpc.process.sensors import AnyAssay


class Policy(Protocol):
    """What the `factory` of a `custom` controller returns, as `factory(process, **options)`. Each batch gets its own.

    After an interruption, a new one is given the same samples again. One that is slow, or that this would not restore,
    may have `dump()`, which returns its state as JSON data, and `load(data)`. Any `reset(seed)` is called first. Any
    `observe(inputs)` is told, before each later call, the inputs by name that were really applied, with NaN for an
    unknown one. A step whose input it could not choose in time is still given to it later, and that answer is ignored.
    """

    def __call__(self, time: float, samples: Mapping[str, float]) -> Mapping[str, float]:
        """Choose a step's inputs.

        Args:
            time: Since the start, in the process's unit.
            samples: Those that arrive now, for each of the process's `signal_names`. A missing one is NaN.

        Returns:
            Every input, by name.
        """


class PolicyState(NamedTuple):
    """Checkpoints store the names of these fields."""

    step: int
    seed: int
    last_input: Float[Array, " input"]  # NaN if it is unknown
    held: Float[Array, " input"]  # the last that was known
    calls: Float[Array, "_ _call"]  # since it was `saved`: each one's step, samples and last input
    saved: str | None = None  # its own `dump`, as JSON


class _Answer(NamedTuple):
    asked: PolicyState  # with the call that was answered
    wished: Float[Array, " input"]
    after: PolicyState  # what the policy has been through


class PolicyController:
    """A step may be taken twice, or from a stored state. So a policy that is not where the state says is made anew.

    It runs in a thread of its own, so that one which hangs can be left behind.
    """

    def __init__(self, process: Process, make: Callable[[], Any], name: str, seconds: float) -> None:
        self._process, self._make, self._name, self._seconds = process, make, name, seconds
        self._doses, self._asking = Doses(process), threading.Lock()
        self._policy: Any = None
        self._last: _Answer | None = None
        self._unheard: Exception | None = None  # from a call that nobody waited for any more
        self._overtaken = False

    def start(self, seed: int = 0) -> PolicyState:
        self._last = self._unheard = None
        width = 1 + len(self._process.signal_names) + len(self._process.inputs)
        rest = np.array(self._process.rest_input)
        return PolicyState(0, seed, rest, rest, np.zeros((0, width)))

    def step(
        self,
        state: PolicyState,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
    ) -> tuple[PolicyState, Decision]:
        """In a hurry the inputs are held, with no bolus. The policy hears of that step before it is next asked."""
        if failure := self._unheard:
            self._unheard = None
            raise failure
        self._overtaken = self._asking.locked()
        process, samples = self._process, latest_samples(self._process, measurement, assays)
        asked = state._replace(calls=np.vstack([state.calls, [state.step, *samples, *state.last_input]]))
        answer = self._last if self._last and _same(self._last.asked, asked) else None
        if not (answer or hurry or applied is not None):
            answer = self._answered(asked)
        wanted = answer.wished if answer else np.where(process.boluses, 0, state.held)
        chosen = self._doses.rounded(wanted) if applied is None else known_input(applied)
        after = answer.after if answer else asked
        after = after._replace(
            step=state.step + 1, last_input=chosen, held=np.where(np.isnan(chosen), state.held, chosen)
        )
        return after, Decision(chosen, "unguarded", np.zeros_like(chosen), wished=answer.wished if answer else None)

    def skip(self, state: PolicyState, steps: int) -> PolicyState:
        return state._replace(step=state.step + steps, last_input=state.last_input + (np.nan if steps else 0))

    def dump(self, state: PolicyState) -> dict[str, Any]:
        return dump(state)

    def load(self, data: dict[str, Any]) -> PolicyState:
        state: PolicyState = load(data, (PolicyState,))
        return state

    def _answered(self, asked: PolicyState) -> _Answer:
        with self._asking:
            last, self._last = self._last, None
            try:
                known = len(last.after.calls) if last else 0
                before = asked._replace(calls=asked.calls[:-1][:known])
                if not (last and _same(last.after, before)):
                    self._policy, known = self._within_time(partial(self._made, asked)), 0
                for call in asked.calls[known:]:
                    given, samples, saved = self._within_time(partial(self._call, call))
                wished = self._checked(given, samples)
            except Exception as error:
                self._unheard = error if self._overtaken else None
                raise
            after = asked if saved is None else asked._replace(calls=asked.calls[:0], saved=saved)
            self._last = _Answer(asked, wished, after)
            return self._last

    def _made(self, state: PolicyState) -> Any:
        if not callable(policy := self._make()):
            raise InputError(
                f"{self._name} gave something that cannot be called. Return a function of (time, samples)."
            )
        getattr(policy, "reset", lambda _: None)(state.seed % 2**32)
        if state.saved is not None:
            policy.load(json.loads(state.saved))
        return policy

    def _call(self, call: Array) -> tuple[object, Mapping[str, float], str | None]:
        process, policy, (step, *values) = self._process, self._policy, call.tolist()
        if step and hasattr(policy, "observe"):
            policy.observe(dict(zip(process.input_names, values[len(process.signal_names) :], strict=True)))
        samples = dict(zip(process.signal_names, values, strict=False))
        given = policy(step * process.sample_time, dict(samples))
        saves = hasattr(policy, "dump") and hasattr(policy, "load")
        return given, samples, json.dumps(policy.dump(), default=lambda array: array.tolist()) if saves else None

    def _checked(self, given: object, samples: Mapping[str, float]) -> Float[Array, " input"]:
        names = self._process.input_names
        try:
            if not isinstance(given, Mapping) or len(given) != len(names):
                raise TypeError
            wished = np.array([np.asarray(given[name], float).item() for name in names])
        except (LookupError, TypeError, ValueError):
            remedy = f"Return a number for each input by name, as in {dict.fromkeys(names, 0.0)}."
            raise InputError(f"{self._name} gave {given!r:.200}. {remedy}") from None
        if not np.isfinite(wished).all():
            missing = [name for name, value in samples.items() if np.isnan(value)]
            cause = f" No sample of {', '.join(missing)} came at this step, so that was NaN." * bool(missing)
            raise ArithmeticError(f"{self._name} gave {dict(given)}, which was not applied.{cause}")
        return wished

    def _within_time(self, work: Callable[[], Any]) -> Any:
        def run() -> None:
            try:
                done.set_result(work())
            except Exception as error:
                done.set_exception(error)
            except BaseException as error:  # sys.exit() must not end the program that runs other batches too
                done.set_exception(RuntimeError(f"{self._name} raised {error!r}").with_traceback(error.__traceback__))

        done, thread = Future[Any](), threading.Thread(target=run, name="policy", daemon=True)
        thread.start()
        if wait([done], self._seconds).done or not (frame := sys._current_frames().get(thread.ident or 0)):
            return done.result()
        error = TimeoutError(
            f"{self._name} gave no answer in {self._seconds:g} s. Mend it, or raise `timeout_seconds`."
        )
        error.add_note("It stood at:\n" + "".join(traceback.format_stack(frame)).rstrip())
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        raise error


def _same(one: PolicyState, other: PolicyState) -> bool:
    """Whether a policy has been through the same in both."""
    return (one.seed, one.saved) == (other.seed, other.saved) and np.array_equal(one.calls, other.calls, equal_nan=True)
