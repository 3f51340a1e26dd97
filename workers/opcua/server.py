"""Simulated reactors behind an OPC UA server, laid out as a campaign's node maps say."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.simulation.plant import SimulationError
from workers.opcua import certificates
from workers.opcua.arrays import Element, ElementService, element_in
from workers.opcua.laboratory import SimulatedAssayFile
from workers.real.actuators import element_of, whole_of
from workers.real.settings import NODE, OpcUaSettings
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSpec

_MISSED_BEATS = 3  # after so many, a served reactor goes to its safe inputs by itself

_Address = tuple[ua.NodeId, tuple[int, ...]]  # a node, and any element of it

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # it would log each client that leaves


class ServedReactor:
    """Its batch begins with the sample before the first write, and then keeps to the clock whatever happens.

    It moves a whole step at a time, half-way between the controller's steps. So a result does not depend on
    latencies, which at a high speed would stand for minutes of the process's time. Each write of a bolus is one more
    order, which is given at that move.
    """

    def __init__(self, process: Process, spec: ReactorSpec) -> None:
        assert isinstance(spec.settings.plant, OpcUaSettings)
        self.process, self.settings = process, spec.settings.plant
        self.plant, self.step = SimulatedPlant(process, spec.settings, spec.plant_seed, spec.simulated(process)), 0
        _ = self.plant.step.stops  # proving them may compile, which must not hold up a step
        self.began = self.last_beat = self.last_sampled = math.inf
        self.nodes: dict[str, Any] = {}
        self.heartbeat: _Address | None = None
        self.sensors = [name for name in process.signal_names if name in self.settings.nodes]
        self.assay_file: SimulatedAssayFile | None = None
        self.safe, self._ordered = self.settings.safe_inputs(process), np.zeros(len(process.inputs))
        self._delays = spec.settings.measurement.delay

    def _samples(self) -> dict[str, float]:
        return dict(zip(self.process.signal_names, self.plant.measure(self.step).measurement.tolist(), strict=True))

    async def publish(self) -> None:
        samples = self._samples()
        for name in self.sensors:
            await self.set(name, samples[name])

    def report_assays(self) -> None:
        if self.assay_file and self.settings.assays and self.step <= self.process.steps:
            results = {name: (self.step - self._delays.get(name, 0), value) for name, value in self._samples().items()}
            self.assay_file.add(self.settings.assays, self.process, results)

    async def set(self, name: str, value: float) -> None:
        raw = (value - self.settings.offset.get(name, 0)) / self.settings.scale.get(name, 1)
        status = ua.StatusCode(ua.StatusCodes.BadNoData if math.isnan(raw) else ua.StatusCodes.Good)
        await self.nodes[name].write_value(ua.DataValue(ua.Variant(raw), status, SourceTimestamp=datetime.now(UTC)))

    def address(self, name: str) -> _Address:
        return self.nodes[name].nodeid, element_of(self.settings.nodes[name])

    def order(self, address: _Address, raw: Any) -> None:
        for place, name in enumerate(self.process.input_names):
            self._ordered[place] += self._value(name, np.asarray(raw).item()) if self.address(name) == address else 0

    async def _take_inputs(self) -> Array:
        held = [self._value(name, await self.nodes[name].read_value()) for name in self.process.input_names]
        ordered, self._ordered = self._ordered, 0 * self._ordered
        return np.where(self.process.boluses, ordered, held)

    def _value(self, name: str, raw: float) -> float:
        return raw * self.settings.scale.get(name, 1) + self.settings.offset.get(name, 0)

    async def run(self) -> None:
        seconds = self.settings.step_seconds
        while True:
            due = self.began + (self.step + 0.5) * seconds
            await asyncio.sleep(min(max(due - time.monotonic(), 0), seconds / 4, 1))
            if time.monotonic() > self.last_beat + _MISSED_BEATS * self.settings.beat_every:
                self.last_beat = math.inf
                for name, value in self.safe.items():
                    await self.set(name, value)
            if time.monotonic() >= due:
                with suppress(SimulationError):  # it stays where its equations end, as a tank that has run dry does
                    self.plant.apply(self.step, await self._take_inputs())
                self.step += 1
                await self.publish()
                self.report_assays()
            elif self.step == 0:  # a waiting reactor's sensors are alive too
                await self.publish()


def open_laboratory(reactors: Sequence[ServedReactor]) -> list[str]:
    """Begin the reactors' assay files, apart from any that holds someone else's rows. Returns a line about each."""
    logs = [(reactor, log) for reactor in reactors if (log := reactor.settings.assays)]
    remarks = []
    for file in dict.fromkeys(log.file for _, log in logs):
        if not SimulatedAssayFile.may_replace(Path(file)):
            remarks.append(f"{file} is someone else's, so it is left alone. Move it to have the assays simulated.")
            continue
        simulated = SimulatedAssayFile([log for _, log in logs if log.file == file])
        for reactor in (reactor for reactor, log in logs if log.file == file):
            reactor.assay_file = simulated
            reactor.report_assays()
        remarks.append(f"Simulated assays go to {file}")
    return remarks


class ReactorServer:
    """Serves reactors that share a URL and its security settings. It makes any certificate that is missing."""

    def __init__(self, reactors: Sequence[ServedReactor], secrets: Mapping[str, str]) -> None:
        self.reactors, self._settings, self._secrets = reactors, reactors[0].settings, secrets
        self.server = Server(user_manager=self)
        self.server.iserver.attribute_service = ElementService(self.server.iserver.aspace)

    async def start(self) -> None:
        await self.server.init()
        self.server.set_endpoint(self._settings.url)
        self.server.set_server_name("dctmpc simulated reactors")
        await self._secure()
        for reactor in self.reactors:
            settings = reactor.settings
            for name, text in settings.nodes.items():
                reactor.nodes[name] = await self._variable(text, 0.0, writable=name in reactor.safe)
            for name, value in reactor.safe.items():
                await reactor.set(name, value)
            if settings.heartbeat:
                node = await self._variable(settings.heartbeat, 0, writable=True)
                reactor.heartbeat = node.nodeid, element_of(settings.heartbeat)
            await reactor.publish()
        self.server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        self.server.subscribe_server_callback(CallbackType.PreRead, self._read)
        await self.server.start()

    async def run(self) -> None:
        try:
            await asyncio.gather(*(reactor.run() for reactor in self.reactors))
        finally:
            await self.server.stop()

    def get_user(
        self, _: object, username: str | None = None, password: str | None = None, **__: object
    ) -> User | None:
        """asyncua asks this who may log in."""
        expected = self._settings.username, self._secrets.get(self._settings.password_env or "")
        return User(UserRole.User) if not expected[0] or (username, password) == expected else None

    def _read(self, event: Any, _: object) -> None:
        if event.is_external and (waiting := [reactor for reactor in self.reactors if math.isinf(reactor.began)]):
            read = {item.NodeId for item in event.request_params.NodesToRead}
            for reactor in waiting:
                if reactor.nodes[(reactor.sensors or reactor.process.input_names)[0]].nodeid in read:
                    reactor.last_sampled = time.monotonic()

    def _written(self, event: Any, _: object) -> None:
        if event.is_external:
            answered = zip(event.request_params.NodesToWrite, event.response_params, strict=True)
            taken = [((item.NodeId, element_in(item)), item.Value) for item, status in answered if status.is_good()]
            written, now = {address for address, _ in taken}, time.monotonic()
            for reactor in self.reactors:
                for address, value in taken if reactor.process.boluses.any() else ():
                    reactor.order(address, value.Value.Value)
                if reactor.heartbeat in written:
                    reactor.last_beat = now
                if any(reactor.address(name) in written for name in reactor.safe):
                    lately = now - reactor.last_sampled < reactor.settings.step_seconds
                    reactor.began = min(reactor.began, now, reactor.last_sampled if lately else now)

    async def _variable(self, text: str, value: float, *, writable: bool) -> Any:
        match = NODE.fullmatch(whole_of(text))
        assert match is not None
        index = await self.server.register_namespace(match["uri"]) if match["uri"] else int(match["index"] or 0)
        while len(known := await self.server.get_namespace_array()) <= index:
            await self.server.register_namespace(f"urn:dctmpc:namespace{len(known)}")
        identifier = ua.NodeId.from_string(f"ns={index};{match['id']}")
        element = element_of(text)
        if identifier not in self.server.iserver.aspace:  # Reactors may share an array, or a heartbeat.
            first = np.full([1] * len(element), value).tolist()
            await self.server.nodes.objects.add_variable(identifier, ua.QualifiedName(match["id"][2:], index), first)
        node = self.server.get_node(identifier)
        if writable:
            await node.set_writable()
        if element:
            await (node := Element(node, element)).make_room()
        return node

    async def _secure(self) -> None:
        settings = self._settings
        if settings.security == "none":
            self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            return
        own, client = Path(str(settings.server_certificate)), Path(str(settings.certificate))
        key = own.with_name(f"{own.stem}-key.pem")
        if not key.exists():
            certificates.create_certificate(own, key, "simulator")
        if not client.exists():
            certificates.create_certificate(client, Path(str(settings.private_key)), "controller")
        identity, trusted = certificates.read_certificate(own), certificates.read_certificate(client)

        async def validate(certificate: object, _: object) -> None:
            if certificate != trusted:
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

        await self.server.set_application_uri(certificates.application_uri(identity))
        await self.server.load_certificate(certificates.as_der(identity), "der")
        await self.server.load_private_key(key)
        self.server.set_certificate_validator(validate)
        self.server.set_security_policy([ua.SecurityPolicyType[f"{settings.security}_SignAndEncrypt"]])
