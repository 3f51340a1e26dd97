"""Whether a sensor's reading is a measurement, by its quality and its timestamps."""

from __future__ import annotations

import math
import time
from datetime import UTC, datetime

from asyncua import ua

from workers.opcua.nodes import content
from workers.real.settings import OpcUaSettings

_LIMITS = {1: "low", 2: "high", 3: "constant"}  # bits 8 and 9 of a status
_NOT_MEASURED = ("GoodLocalOverride", "GoodClamped", "GoodEdited", "GoodNoData", "GoodFaultStateActive")
_AGREE = 3.0  # seconds by which two clocks may differ and still count as one
_NULL_TIME = ua.get_win_epoch()  # what a null timestamp is decoded as


def present(clock: ua.DataValue) -> datetime:
    """The time by which ages go: the server's where that is off. Otherwise ours, as some tick once a second."""
    now, theirs = datetime.now(UTC), _given(content(clock))
    return theirs if theirs and abs((theirs - now).total_seconds()) > _AGREE else now


class Sensor:
    """One signal's node, as it has been seen so far. Only the timestamps of good readings count."""

    def __init__(self, name: str, settings: OpcUaSettings) -> None:
        self._name, self._settings = name, settings
        self._by_server = settings.timestamp.get(name) == "server"
        self.value = ua.DataValue()  # the last reading
        self._first: ua.DataValue | None = None
        self._moved = False  # whether the source timestamp has, since the first reading
        self._stamp: datetime | None = None  # the latest by which it was judged
        self._taken: datetime | None = None  # and that of the last step
        self._made = self._seen = -math.inf  # when that reading was made, and last seen, on the monotonic clock
        self._age = self._ahead = 0.0  # the second is how far the first stamp lay in the future, until it moves

    def see(self, value: ua.DataValue, now: datetime) -> None:
        """A stamp in the future tells no age. Its clock still tells how long after the one before it was made."""
        self.value, seen = value, time.monotonic()
        if _quality_flaw(value) or not (stamp := self._stamp_of(value)):
            return
        self._first = self._first or value
        self._moved |= value.SourceTimestamp != self._first.SourceTimestamp
        lead = (stamp - now).total_seconds()
        if stamp != self._stamp:
            if lead > _AGREE and self._stamp:
                later = self._made + (stamp - self._stamp).total_seconds()
                self._made, self._ahead = min(max(later, self._seen), seen), 0.0
            else:
                self._made, self._ahead = seen + min(lead, 0), lead if lead > _AGREE else 0.0
        self._stamp, self._seen, self._age = stamp, seen, max(seen - self._made, -lead)

    def take(self) -> bool:
        """Whether the last reading is a sample for this step. Each stamp gives one, unless `max_age_seconds` is set."""
        if self.flaw():
            return False
        stamp, before = self._stamp_of(self.value), self._taken
        self._taken = stamp or before
        return not stamp or stamp != before or bool(self._settings.max_age_seconds)

    def flaw(self) -> str | None:
        """What keeps the last reading from being a measurement, with the remedy."""
        if (flaw := _quality_flaw(self.value)) or not self._stamp_of(self.value):
            return flaw
        if self._ahead:
            flaw = f"is stamped {self._ahead:.0f} s in the future, and that has not moved, so its age is unknown."
            remedy = "Check the sensor, and set its clock."
        elif self._age > (oldest := self._settings.max_age_seconds or 1.5 * self._settings.step_seconds):
            flaw = f"is {self._age:.1f} s old, and a reading may be {oldest:g} s old."
            remedy = "Check the sensor and its clock, or set plant.max_age_seconds if the server stamps only changes."
        else:
            return None
        return f"{flaw} {self.remark() or remedy}"

    @property
    def may_be_steady(self) -> bool:
        """Whether it is judged by a source timestamp that has not moved yet, though it has a server timestamp too."""
        stamps = _given(self.value.SourceTimestamp) and _given(self.value.ServerTimestamp)
        return bool(stamps) and not (self._by_server or self._moved or _quality_flaw(self.value))

    def remark(self) -> str | None:
        """Advice, if the server has been seen to confirm a reading whose source timestamp stays."""
        first = self._first and _given(self._first.ServerTimestamp)
        if not (self.may_be_steady and first and self.value.ServerTimestamp > first):
            return None
        return (
            "Its source timestamp stays while its server timestamp advances, so a steady value is dropped as stale. "
            f"If the server marks a dead sensor as Bad, set plant.timestamp.{self._name} to `server`."
        )

    def _stamp_of(self, value: ua.DataValue) -> datetime | None:
        return (_given(value.ServerTimestamp) if self._by_server else None) or _given(value.SourceTimestamp)


def _given(stamp: object) -> datetime | None:
    return stamp if isinstance(stamp, datetime) and stamp > _NULL_TIME else None


def _quality_flaw(value: ua.DataValue) -> str | None:
    code = value.StatusCode.value if value.StatusCode else 0
    status = ua.StatusCode(code & 0xFFFF0000)
    if not status.is_good():
        return f"has the quality {status.name}. Check the sensor and its connection."
    if status.name.startswith(_NOT_MEASURED):
        return f"has the quality {status.name}, so its value is not measured. Release it at the equipment."
    if limit := _LIMITS.get(code >> 8 & 3):
        return f"has the {limit} limit bit set, so its value is not measured. Check the sensor's range."
    if type(number := content(value)) not in (int, float) or not math.isfinite(number):
        return f"holds {number}, which is no measurement. Check the sensor."
    return None
