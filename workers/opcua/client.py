"""A real reactor behind an OPC UA server."""

from __future__ import annotations

import math
import re
import socket
import time
from collections.abc import Mapping, Sequence
from itertools import compress
from urllib.parse import urlsplit

import numpy as np
from asyncua import ua

from dctmpc import Process
from workers.opcua.nodes import Fault, Nodes, content
from workers.opcua.readings import Sensor, present
from workers.opcua.session import Session
from workers.real.actuators import element_of
from workers.real.plant import BuiltinPlant, WriteError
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
_ELEMENT = "To name an element of an array, begin with its index, as in element=0;ns=2;s=Name."
_FULL = re.compile("TooManySessions|MaxConnectionsReached")
_BUSY = re.compile("TooManyOperations|TooBusy|Resource|OutOfMemory")
_INSECURE = re.compile("Secur|Certificate|Identity|User|Signature|Nonce")


class OpcUaPlant(BuiltinPlant):
    _settings: OpcUaSettings

    def __init__(
        self, process: Process, settings: OpcUaSettings, secrets: Mapping[str, str], namespaces: Sequence[str]
    ) -> None:
        super().__init__(process, settings, secrets, namespaces)
        self._session = Session(settings, secrets, namespaces)
        self._nodes = Nodes(self._session)
        self._sensors = {name: Sensor(name, settings) for name in process.signal_names if name in settings.nodes}

    def read_states(self) -> dict[str, float]:
        self._look()
        return self._in_process_units({name: sensor.value for name, sensor in self._sensors.items() if sensor.take()})

    def unusable_readings(self) -> dict[str, str]:
        self._look()
        flaws = {name: sensor.flaw() for name, sensor in self._sensors.items()}
        return {name: f"{self._settings.nodes[name]}, for {name}, {flaw}" for name, flaw in flaws.items() if flaw}

    def sensor_remarks(self, names: Sequence[str], seconds: float) -> list[str]:
        sensors, until = {name: self._sensors[name] for name in names}, time.monotonic() + seconds
        while any(sensor.may_be_steady for sensor in sensors.values()) and time.monotonic() < until:
            time.sleep(0.1)
            self._look()
        remarks = {name: sensor.remark() for name, sensor in sensors.items()}
        return [f"{self._settings.nodes[name]}, for {name}: {remark}" for name, remark in remarks.items() if remark]

    def read_inputs(self) -> dict[str, float]:
        names = self.process.input_names
        return self._in_process_units(
            dict(zip(names, self._nodes.read([self._settings.nodes[n] for n in names]), strict=True))
        )

    def write(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Doses go last, each in a request of its own, so that no limit or second try of another write touches one."""
        nodes, values = self._settings.nodes, dict[str, ua.Variant]()
        given = {name: 0.0 for name in compress(self.process.input_names, self.process.boluses) if inputs[name]}
        try:
            for item in self.process.inputs:
                name, ends = item.name, sorted(self._raw(item.name, end) for end in item.bounds)
                values[name] = _variant(self._raw(name, inputs[name]), self._nodes.type(nodes[name]), *ends)
            if given:  # A dose gets one try, so a session that has died is replaced first.
                self._nodes.read([_CLOCK])
        except Exception as error:
            raise ConnectionRefusedError(reason(error)) from error
        sent = self._in_process_units({name: ua.DataValue(value) for name, value in values.items()})
        faults = list[Fault]()
        try:
            faults += self._nodes.write({nodes[name]: values[name] for name in values if name not in given}).values()
            for name in given:
                given[name] = math.nan
                fault = self._nodes.write({nodes[name]: values[name]}, once=True).get(nodes[name])
                given[name] = sent[name] if not fault else math.nan if fault.may_land else 0.0
                faults += filter(None, [fault])
        except ConnectionError as error:  # By the time that a new session stands, a dose would be late.
            faults.append(Fault(reason(error), may_land=not isinstance(error, ConnectionRefusedError)))
        if faults:
            text = ". ".join(fault.text.rstrip(".") for fault in faults)
            raise WriteError(text, given, may_land=any(fault.may_land for fault in faults))
        return sent

    def beat(self, count: int) -> None:
        if node := self._settings.heartbeat:
            kind = self._nodes.type(node)
            value = bool(count % 2) if kind == _Type.Boolean else count % 128 if kind in _WHOLE else float(count % 128)
            self._nodes.write({node: ua.Variant(value, kind)})

    def verify(self) -> list[str]:
        settings = self._settings
        nodes = settings.nodes | ({"the heartbeat": settings.heartbeat} if settings.heartbeat else {})
        try:
            attributes = (_Attribute.Value, _Attribute.ValueRank, _Attribute.AccessLevel, _Attribute.UserAccessLevel)
            found = [self._nodes.read(list(nodes.values()), attribute) for attribute in attributes]
            self._look()  # so that a clock that is ahead has been seen to run by the first step
        except (OSError, ua.UaError) as error:
            return [f"Cannot connect to {settings.url}: {reason(error)}. {self._remedy(error)}"]
        problems = (self._problem(name, *rest) for name, *rest in zip(nodes, nodes.values(), *found, strict=True))
        return list(filter(None, problems))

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

    def _remedy(self, error: Exception) -> str:
        """For a connection that failed. A server that will not trust us may give no status."""
        status = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else None
        if isinstance(error, ConnectionRefusedError | socket.gaierror):
            return "Check the address, and that the server is up."
        if status and _FULL.search(status):
            return "Each reactor needs a session of its own. Close other clients, or raise the server's limit."
        if status and _BUSY.search(status):
            return "The server is overloaded. Close other clients, or raise its limits."
        if status and not _INSECURE.search(status):
            return "See the server's log."
        if self._settings.security == "none":
            return "It may require encryption."
        return "Check that server_certificate is this server's, that it trusts our certificate, and the user."

    def _problem(
        self, name: str, node: str, value: ua.DataValue, rank: ua.DataValue, level: ua.DataValue, own: ua.DataValue
    ) -> str | None:
        """What is wrong with a node, by its value, its rank, and the access levels of anyone and of our user."""
        inputs, heartbeat, place = self.process.input_names, name not in self._settings.nodes, f"{node}, for {name},"
        rights = (content(level) or 0) & (content(own) or 0)
        driven = (name in inputs or heartbeat) and not self._settings.advisory
        if not level.StatusCode.is_good():
            hint = f" {_ELEMENT}" * node.endswith("]")
            return f"{place} is not a variable ({level.StatusCode.name}). Check the id.{hint}"
        if not rights & _READ or (driven and not rights & _WRITE):
            return f"{place} may not be {'written' if rights & _READ else 'read'}. Allow it."
        if value.StatusCode.value == ua.StatusCodes.BadIndexRangeNoData:
            return f"{place} is no element of that node. Check that it is an array, and count from 0."
        unseen_array = value.Value.Value is None and (content(rank) or 0) > len(element_of(node))
        if isinstance(value.Value.Value, list) or unseen_array:
            return f"{place} is not a single number. {_ELEMENT} A matrix has two, as in element=0,1."
        if (kind := self._nodes.type(node)) not in _NUMBERS and not (heartbeat and kind == _Type.Boolean):
            return f"{place} is not a single number. Choose a Double, Float or integer node."
        if driven and (obstacle := self._nodes.obstacle(node)):
            return f"{place} {obstacle}"
        if name in inputs and (whole := _WHOLE.get(kind)):
            lo, hi = sorted(self._raw(name, end) for end in self.process.inputs[inputs.index(name)].bounds)
            if hi - lo < 100 or lo < whole.min or hi > whole.max:
                span = f"The bounds of {name} span {lo:g} to {hi:g} in the {kind.name} node {node}"
                return f"{span}. Set plant.scale so that they fit, and span at least 100."
        return None

    def _look(self) -> None:
        """Read the sensors. The clock comes last, so that in a split request no reading is later than it."""
        *values, clock = self._nodes.read([*(self._settings.nodes[name] for name in self._sensors), _CLOCK])
        now = present(clock)
        for sensor, value in zip(self._sensors.values(), values, strict=True):
            sensor.see(value, now)

    def _in_process_units(self, values: Mapping[str, ua.DataValue]) -> dict[str, float]:
        scale, offset = self._settings.scale, self._settings.offset
        numbers = {name: raw for name, value in values.items() if type(raw := content(value)) in (int, float)}
        return {name: raw * scale.get(name, 1) + offset.get(name, 0) for name, raw in numbers.items()}

    def _raw(self, name: str, value: float) -> float:
        return (value - self._settings.offset.get(name, 0)) / self._settings.scale.get(name, 1)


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
