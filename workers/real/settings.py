"""The `plant` settings of a real reactor: those that every driver has, and a subclass for each of `drivers`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from dctmpc import Process
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.log_settings import AssaySettings
from workers.plant_settings import PlantSettings
from workers.real.actuators import Owners, whole_of

NODE = re.compile(r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?(?P<id>i=\d{1,10}|s=.+|g=[\dA-Fa-f-]{36}|b=\S+)")
FILE_KEYS = ("certificate", "private_key", "server_certificate")
SAFE_PATIENCE_SECONDS = 15.0  # for how long a safe write that fails is tried again

_Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


class RealPlantSettings(PlantSettings):
    """What any equipment needs. The keys of `PlantSettings` are for `dctmpc serve`, and a `known` controller."""

    step_seconds: Annotated[float, Field(ge=0.05, le=10**7)]
    safe: dict[str, float] = Field(default={})
    advisory: bool = False
    deadline_seconds: PositiveFloat | None = None
    heartbeat_seconds: PositiveFloat | None = None
    settle_seconds: Annotated[float, Field(gt=0, le=3600)] | None = None
    max_uncovered_steps: PositiveInt = 5
    max_gap_steps: PositiveInt = 10
    assays: AssaySettings | None = None
    notify: tuple[str, ...] = ()

    @field_validator("notify", mode="before")
    @classmethod
    def _words(cls, given: object) -> object:
        if isinstance(given, str):
            raise ValueError("is run without a shell. Give a list of the program and its arguments: [python, page.py].")
        return given

    @property
    def assayed(self) -> tuple[str, ...]:
        return tuple(self.assays.columns) if self.assays else ()

    @property
    def deadline(self) -> float:
        return self.deadline_seconds or min(self.step_seconds / 3, 30)

    @property
    def beat_every(self) -> float:
        return self.heartbeat_seconds or min(self.step_seconds, 5)

    @property
    def settle(self) -> float:
        return self.settle_seconds or min(max(self.step_seconds / 10, 2), 10)

    @property
    def longest_stop(self) -> float:
        """How long a healthy control loop can take over the safe inputs: a last try waits to see them, then to hold."""
        return 2 * SAFE_PATIENCE_SECONDS + 3 * self.settle + 10

    @property
    def longest_silence(self) -> float:
        """How long a healthy control loop can go without a line in its journal."""
        return self.step_seconds + self.deadline + self.longest_stop

    def safe_inputs(self, process: Process) -> dict[str, float]:
        """In their order. That of a bolus is no dose."""
        return {name: self.safe.get(name, 0.0) for name in process.input_names}

    def anchored(self, folder: Path) -> Self:
        """A word of `notify` is a path if there is such a file."""
        words = (str(path) if os.path.isfile(path := folder.absolute() / word) else word for word in self.notify)  # noqa: PTH113
        return self.model_copy(update={"notify": tuple(words)})

    def secrets(self) -> dict[str, str]:
        """The environment's values that the equipment needs. They are never stored."""
        return {}

    def problems(self, process: Process) -> Iterator[Problem]:
        yield from unknown_keys(("safe",), self.safe, process.input_names, f"an input of {process.name}")
        if self.advisory and process.boluses.any():
            yield ("advisory",), "cannot tell which boluses were given. Log them, and use `dctmpc advise`."
        for item, bolus in zip(process.inputs, process.boluses, strict=True):
            if bolus:
                if self.safe.get(item.name) or not item.bounds[0] <= 0 <= item.bounds[1]:
                    yield ("safe",), f"is no dose for the bolus {item.name}. Leave it out, and let its bounds hold 0."
            elif item.name not in self.safe:
                yield ("safe",), f"is required for {item.name}. Give the value to leave it at when control ends."
            elif not item.bounds[0] <= self.safe[item.name] <= item.bounds[1]:
                yield ("safe", item.name), f"is outside the input's bounds {list(item.bounds)}. Move it, or widen them."
        if self.deadline > self.step_seconds / 2:
            yield ("deadline_seconds",), f"leaves no time to write. Use at most half a step, {self.step_seconds / 2:g}."
        if self.assays:
            signals, what = (*process.state_names, *process.definitions), f"a state or definition of {process.name}"
            problems = [
                *unknown_keys(("columns",), self.assayed, signals, what),
                *self.assays.problems(process.time_unit),
            ]
            yield from ((("assays", *path), message) for path, message in problems)

    def sensor_problems(self, process: Process, online: Sequence[str]) -> Iterator[Problem]:
        """What keeps the equipment from giving just these signals, as far as the file tells."""
        return iter(())


class OpcUaSettings(RealPlantSettings):
    kind: Literal["opcua"]
    url: str = ""  # required, like `nodes` and `safe`, but each variant may bring its own
    nodes: dict[str, str] = Field(default={})
    scale: dict[str, float] = Field(default={})
    offset: dict[str, float] = Field(default={})
    timestamp: dict[str, Literal["source", "server"]] = Field(default={})
    heartbeat: str | None = None
    security: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "none"] = "Basic256Sha256"
    certificate: str | None = None
    private_key: str | None = None
    server_certificate: str | None = None
    username: str | None = None
    password_env: _Variable | None = None
    key_password_env: _Variable | None = None
    max_age_seconds: PositiveFloat | None = None
    timeout_seconds: PositiveFloat = 4

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("must hold no credentials. Use `username` and `password_env`.")
        parts = urlsplit(url)
        if parts.scheme != "opc.tcp" or not parts.hostname or not parts.port:
            raise ValueError("expected opc.tcp://HOST:PORT, such as opc.tcp://127.0.0.1:4840.")
        return url

    @property
    def longest_silence(self) -> float:
        return super().longest_silence + 12 * self.timeout_seconds  # two reads, each waiting out two tries

    def secrets(self) -> dict[str, str]:
        names = (self.password_env, self.key_password_env)
        return {name: os.environ[name] for name in names if name and name in os.environ}

    def actuators(self, process: Process) -> list[str]:
        return [f"{self.nodes[name]} at {self.url}" for name in process.input_names if not self.advisory]

    def problems(self, process: Process) -> Iterator[Problem]:
        yield from super().problems(process)
        if not self.url:
            yield ("url",), "is required. Give the server's address, as opc.tcp://HOST:PORT."
        names = (*process.state_names, *process.input_names, *process.definitions)
        for key in ("nodes", "scale", "offset"):
            yield from unknown_keys(
                (key,), getattr(self, key), names, f"a state, input or definition of {process.name}"
            )
        sensors = [name for name in self.nodes if name not in process.input_names]
        yield from unknown_keys(("timestamp",), self.timestamp, sensors, "a state or definition that has a node")
        if missing := [name for name in process.input_names if name not in self.nodes]:
            yield ("nodes",), f"has no node for {', '.join(missing)}. Each input needs one."
        given = {("nodes", name): node for name, node in self.nodes.items()} | {("heartbeat",): self.heartbeat}
        owners = Owners()
        for path, node in given.items():
            if node is not None and not NODE.fullmatch(whole_of(node)):
                forms = "ns=2;s=Name, ns=2;i=1001 or nsu=URI;s=Name, and an array's element as element=0;ns=2;s=Name"
                yield path, f"{node!r} is not a node id. Write it as {forms}."
            elif node is not None and (rival := owners.rival(node, path[-1])):
                yield path, f"is also the node of {rival}. Give each its own."
        for name in (name for name, factor in self.scale.items() if factor == 0):
            yield ("scale", name), "cannot be 0. The process's value is the node's times this, plus the offset."
        yield from self._security_problems()

    def sensor_problems(self, process: Process, online: Sequence[str]) -> Iterator[Problem]:
        if missing := [name for name in online if name not in self.nodes]:
            remedy = "Give each a node or a column under plant.assays, or list a state under measurement.unmeasured."
            yield ("nodes",), f"has no node for {', '.join(missing)}. {remedy}"
        for name in self.nodes:
            if name in self.assayed:
                remedy = "Remove one. To use both, add a definition that equals it to the process, and assay that."
                yield ("nodes", name), f"{name} also has a column under plant.assays. {remedy}"
            elif name in process.definitions and name not in online:
                yield ("nodes", name), f"has no error bound, so it is not measured. Give measurement.bound.{name}."

    def _security_problems(self) -> Iterator[Problem]:
        missing = [key for key in FILE_KEYS if getattr(self, key) is None]
        if self.security != "none" and missing:
            remedy = "`dctmpc certificate DIR` makes the first two. To go unprotected, say `security: none`."
            yield (), f"an encrypted connection needs {', '.join(missing)}. {remedy}"
        if (self.username is None) != (self.password_env is None):
            yield ("username",), "goes with `password_env`, the name of the variable that holds the password."
        elif self.username and self.security == "none":
            yield ("security",), "`none` could send the password in the clear. Encrypt, or drop the username."

    def anchored(self, folder: Path) -> Self:
        paths = {key: str(folder.absolute() / path) for key in FILE_KEYS if (path := getattr(self, key))}
        return super().anchored(folder).model_copy(update=paths)


class CustomPlantSettings(RealPlantSettings):
    """`factory` names a subclass of `RealPlant`, as `module:Class`."""

    kind: Literal["custom"]
    factory: Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]
    options: dict[str, Any] = Field(default={})
