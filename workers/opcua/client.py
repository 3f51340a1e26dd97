"""A real reactor behind an OPC UA server."""

from __future__ import annotations

import math
import socket
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import compress
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from asyncua import Client, ua

from dctmpc import Process
from workers.opcua.session import Session
from workers.real.plant import BuiltinPlant
from workers.real.plant_io import reason
from workers.real.settings import OpcUaSettings

_Type, _Attribute = ua.VariantType, ua.AttributeIds
_WHOLE = {
    **{_Type[f"{sign}Int{bits}"]: np.iinfo(f"{sign.lower()}int{bits}") for sign in ("", "U") for bits in (16, 32, 64)},
    _Type.SByte: np.iinfo("int8"),
    _Type.Byte: np.iinfo("uint8"),
}
_NUMBERS = {_Type.Double, _Type.Float, *_WHOLE}
_CLOCK = f"i={ua.ObjectIds.Server_ServerStatus_CurrentTime}"
_READ, _WRITE = 1, 2  # bits of an access level
# After any other status, such as a gateway's BadTimeout, a write may still land.
_REFUSALS = ("NotWritable", "Denied", "Mismatch", "OutOfRange", "NodeId", "NotSupported", "InvalidState", "Locked")
_LIMITS = {1: "low", 2: "high", 3: "constant"}  # bits 8 and 9 of a status
_NOT_MEASURED = ("GoodLocalOverride", "GoodClamped", "GoodEdited", "GoodNoData", "GoodFaultStateActive")


class OpcUaPlant(BuiltinPlant):
    _settings: OpcUaSettings

    def __init__(
        self, process: Process, settings: OpcUaSettings, secrets: Mapping[str, str], namespaces: Sequence[str]
    ) -> None:
        super().__init__(process, settings, secrets, namespaces)
        self._session = Session(settings, secrets, namespaces)
        self._stamps: dict[str, datetime] = {}
        self._types: dict[str, ua.VariantType] = {}

    def read_states(self) -> dict[str, float]:
        values, now = self._read_states()
        repeated = {name for name, value in values.items() if self._repeated(name, value)}
        return self._in_process_units(
            {name: value for name, value in values.items() if name not in repeated and not self._flaw(value, now)}
        )

    def unusable_readings(self) -> dict[str, str]:
        (values, now), nodes = self._read_states(), self._settings.nodes
        flaws = {name: self._flaw(value, now) for name, value in values.items()}
        return {name: f"{nodes[name]}, for {name}, {flaw}" for name, flaw in flaws.items() if flaw}

    def read_inputs(self) -> dict[str, float]:
        names = self.process.input_names
        return self._in_process_units(
            dict(zip(names, self._read([self._settings.nodes[n] for n in names]), strict=True))
        )

    def write(self, inputs: Mapping[str, float]) -> dict[str, float]:
        values = {}
        for item in self.process.inputs:
            node, ends = self._settings.nodes[item.name], sorted(self._raw(item.name, end) for end in item.bounds)
            values[node] = _variant(self._raw(item.name, inputs[item.name]), self._type(node), *ends)
        if ordering := any(inputs[name] for name in compress(self.process.input_names, self.process.boluses)):
            try:  # A dose gets one try, so a session that has died is replaced first.
                self._read([_CLOCK])
            except Exception as error:
                raise ConnectionRefusedError(reason(error)) from error
        self._write(values, once=ordering)
        return self._in_process_units({name: ua.DataValue(values[self._settings.nodes[name]]) for name in inputs})

    def beat(self, count: int) -> None:
        if node := self._settings.heartbeat:
            kind = self._type(node)
            value = bool(count % 2) if kind == _Type.Boolean else count % 128 if kind in _WHOLE else float(count % 128)
            self._write({node: ua.Variant(value, kind)})

    def verify(self) -> list[str]:
        settings, inputs = self._settings, self.process.input_names
        nodes = settings.nodes | ({"the heartbeat": settings.heartbeat} if settings.heartbeat else {})
        try:
            attributes = (_Attribute.Value, _Attribute.AccessLevel, _Attribute.UserAccessLevel)
            values, *levels = (self._read(list(nodes.values()), attribute) for attribute in attributes)
        except (OSError, ua.UaError) as error:
            remedy = "Check the address, and that the server is up."
            if not isinstance(error, ConnectionRefusedError | socket.gaierror):
                remedy = "Check that server_certificate is this server's, that it trusts our certificate, and the user."
                remedy = "It may require encryption." if settings.security == "none" else remedy
            return [f"Cannot connect to {settings.url}: {reason(error)}. {remedy}"]
        problems = []
        for (name, node), value, *access in zip(nodes.items(), values, *levels, strict=True):
            rights, driven = (
                (_content(access[0]) or 0) & (_content(access[1]) or 0),
                name in inputs or name not in settings.nodes,
            )
            if not access[0].StatusCode.is_good():
                problems.append(f"{node}, for {name}, is not a variable ({access[0].StatusCode.name}). Check the id.")
            elif not rights & _READ or (driven and not settings.advisory and not rights & _WRITE):
                problems.append(f"{node}, for {name}, may not be {'written' if rights & _READ else 'read'}. Allow it.")
            elif isinstance(value.Value.Value, list) or self._type(node) not in _NUMBERS | self._flags(name):
                problems.append(f"{node}, for {name}, is not a single number. Choose a Double, Float or integer node.")
            elif name in inputs and (whole := _WHOLE.get(self._type(node))):
                lo, hi = sorted(self._raw(name, end) for end in self.process.inputs[inputs.index(name)].bounds)
                if hi - lo < 100 or lo < whole.min or hi > whole.max:
                    span = f"The bounds of {name} span {lo:g} to {hi:g} in the {self._type(node).name} node {node}"
                    problems.append(f"{span}. Set plant.scale so that they fit, and span at least 100.")
        return problems

    def claims(self) -> list[str]:
        """The same for a node however its host and namespace are spelt."""
        url = urlsplit(self._settings.url)
        host = min(str(found[4][0]) for found in socket.getaddrinfo(url.hostname, url.port))
        nodes = (self._session.lasting_name(self._settings.nodes[name]) for name in self.process.input_names)
        return [f"{node} at {host}:{url.port}" for node in nodes]

    def namespaces(self) -> list[str]:
        """As the server first numbered them."""
        return self._session.first_namespaces

    def close(self) -> None:
        self._session.close()

    def _flags(self, name: str) -> set[ua.VariantType]:
        return set() if name in self._settings.nodes else {_Type.Boolean}

    def _read_states(self) -> tuple[dict[str, ua.DataValue], datetime]:
        """The readings, and the time by which their ages go."""
        names = [name for name in self.process.signal_names if name in self._settings.nodes]
        clock, *values = self._read([_CLOCK, *(self._settings.nodes[name] for name in names)])
        now, theirs = datetime.now(UTC), _content(clock)
        # Ages are by the server's clock where that is off. Otherwise ours is better, as some tick once a second.
        if isinstance(theirs, datetime) and abs((theirs - now).total_seconds()) > 3:
            now = theirs
        return dict(zip(names, values, strict=True)), now

    def _repeated(self, name: str, value: ua.DataValue) -> bool:
        if (stamp := value.SourceTimestamp) is None or self._settings.max_age_seconds:
            return False
        repeated, self._stamps[name] = self._stamps.get(name) == stamp, stamp
        return bool(repeated)

    def _flaw(self, value: ua.DataValue, now: datetime) -> str | None:
        """What keeps a reading from being a measurement, with the remedy."""
        code = value.StatusCode.value if value.StatusCode else 0
        status = ua.StatusCode(code & 0xFFFF0000)
        if not status.is_good():
            return f"has the quality {status.name}. Check the sensor and its connection."
        if status.name.startswith(_NOT_MEASURED):
            return f"has the quality {status.name}, so its value is not measured. Release it at the equipment."
        if limit := _LIMITS.get(code >> 8 & 3):
            return f"has the {limit} limit bit set, so its value is not measured. Check the sensor's range."
        if type(number := _content(value)) not in (int, float) or not math.isfinite(number):
            return f"holds {number}, which is no measurement. Check the sensor."
        oldest = self._settings.max_age_seconds or 1.5 * self._settings.step_seconds
        if value.SourceTimestamp and (age := (now - value.SourceTimestamp).total_seconds()) > oldest:
            remedy = "Check the sensor, or set plant.max_age_seconds if the server stamps only changes."
            return f"is {age:.1f} s old, and a reading may be {oldest:g} s old. {remedy}"
        return None

    def _in_process_units(self, values: Mapping[str, ua.DataValue]) -> dict[str, float]:
        scale, offset = self._settings.scale, self._settings.offset
        numbers = {name: raw for name, value in values.items() if type(raw := _content(value)) in (int, float)}
        return {name: raw * scale.get(name, 1) + offset.get(name, 0) for name, raw in numbers.items()}

    def _raw(self, name: str, value: float) -> float:
        return (value - self._settings.offset.get(name, 0)) / self._settings.scale.get(name, 1)

    def _type(self, node: str) -> ua.VariantType:
        """The declared type if it is a built-in one, and otherwise that of the node's value."""
        if node not in self._types:
            declared = _content(self._read([node], _Attribute.DataType)[0])
            plain = declared and declared.NamespaceIndex == 0 and declared.Identifier in range(1, 13)
            self._types[node] = _Type(declared.Identifier) if plain else self._read([node])[0].Value.VariantType
        return self._types[node]

    def _read(self, nodes: Sequence[str], attribute: int = _Attribute.Value) -> list[ua.DataValue]:
        async def read(client: Client) -> list[ua.DataValue]:
            wanted = [ua.ReadValueId(NodeId=self._session.node(node), AttributeId=attribute) for node in nodes]
            asked = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Source, NodesToRead=wanted)
            return list(await client.uaclient.read(asked))

        return self._session.call(read)

    def _write(self, values: Mapping[str, ua.Variant], *, once: bool = False) -> None:
        """With no status and no timestamps, which many servers refuse."""

        async def write(client: Client) -> list[ua.StatusCode]:
            items = [
                ua.WriteValue(self._session.node(node), _Attribute.Value, Value=ua.DataValue(value, None))
                for node, value in values.items()
            ]
            return list(await client.uaclient.write(ua.WriteParameters(items)))

        lost = Exception if once else ua.UaError  # A dose may have landed, whatever became of the answer.
        try:
            statuses = self._session.call(write, once=once)
        except lost as error:
            raise ConnectionError(reason(error)) from error
        for node, status in zip(values, statuses, strict=True):
            if not status.is_good():
                self._types.pop(node, None)
                if any(word in status.name for word in _REFUSALS):
                    raise OSError(f"{node} refused it ({status.name})")
                raise ConnectionError(f"{node} may not have got it ({status.name})")


def _content(value: ua.DataValue) -> Any:
    """None unless the quality is good."""
    good = value.StatusCode is None or value.StatusCode.is_good()
    return value.Value.Value if good and value.Value is not None else None


def _variant(value: float, kind: ua.VariantType, lo: float, hi: float) -> ua.Variant:
    """The nearest value of the node's type that is still within [lo, hi]."""
    if kind in _WHOLE:
        return ua.Variant(min(max(round(value), math.ceil(lo - 1e-9)), math.floor(hi + 1e-9)), kind)
    if kind == _Type.Float:
        single = np.float32(value)
        if not lo <= float(single) <= hi:
            single = np.nextafter(single, np.float32((lo + hi) / 2))
        return ua.Variant(float(single), kind)
    return ua.Variant(value, kind)
