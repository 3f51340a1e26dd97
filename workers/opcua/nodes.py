"""Reading and writing nodes, or elements of them, in requests that are no larger than the server takes."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua
from asyncua.common.ua_utils import get_base_data_type

from workers.opcua.session import Session
from workers.real.actuators import element_of, whole_of
from workers.real.plant_io import reason

_Type, _Attribute, _Ids = ua.VariantType, ua.AttributeIds, ua.ObjectIds
_TOO_MANY = ua.StatusCode(ua.StatusCodes.BadTooManyOperations)
_FULL_ARRAY_ONLY = 1 << 10  # a bit of AccessLevelEx
# What is written to a node of an abstract type, while no value shows which of its subtypes the server prefers.
_SUBTYPES = {_Ids.Integer: _Type.Int32, _Ids.UInteger: _Type.UInt32, _Ids.Enumeration: _Type.Int32}
_SUBTYPES |= {_Ids.Number: _Type.Double, _Ids.BaseDataType: _Type.Double}
# After any other status, such as a gateway's BadTimeout, a write may still land.
_REFUSALS = re.compile(
    "NotWritable|Denied|Mismatch|OutOfRange|NodeId|NotSupported|InvalidState|Locked|IndexRange|TooManyOperations"
)

T = TypeVar("T")
_Send = Callable[[list[Any]], Awaitable[list[ua.DataValue]]]


class Fault(NamedTuple):
    text: str
    may_land: bool


class _Limit:
    """How many operations one request of a service may have."""

    def __init__(self, stated_in: int) -> None:
        self.stated_in, self.most = stated_in, sys.maxsize

    async def ask(self, send: _Send, operations: Sequence[Any]) -> list[ua.DataValue]:
        """An answer for each. A server need not state its limit, so one that it enforces lowers this for good."""
        answers, waiting = dict[int, ua.DataValue](), list(range(len(operations)))
        while waiting:
            part, waiting = waiting[: self.most], waiting[self.most :]
            try:
                answers |= zip(part, await send([operations[n] for n in part]), strict=True)
            except ua.uaerrors.BadTooManyOperations:
                answers |= dict.fromkeys(part, ua.DataValue(StatusCode=_TOO_MANY))
            if len(part) > 1 and (refused := [n for n in part if answers[n].StatusCode == _TOO_MANY]):
                self.most, waiting = len(part) // 2, refused + waiting
        return [answers[n] for n in range(len(operations))]


class Nodes:
    """Nodes go by their text in the settings."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._reads = _Limit(_Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
        self._writes = _Limit(_Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)
        self._types: dict[str, ua.VariantType] = {}
        self._client: Client | None = None
        self._separable: set[str] = set()  # the elements that this client's server has been seen to tell apart

    def read(self, nodes: Sequence[str], attribute: int = _Attribute.Value) -> list[ua.DataValue]:
        """An array is read whole, and once, since not every server heeds an IndexRange."""
        wholes = list(dict.fromkeys(map(whole_of, nodes)))

        async def read(client: Client) -> list[ua.DataValue]:
            return await self._read(client, [ua.ReadValueId(self._session.node(node), attribute) for node in wholes])

        found = dict(zip(wholes, self._call(read), strict=True))
        valued = attribute == _Attribute.Value
        return [picked(found[whole_of(node)], element_of(node) if valued else ()) for node in nodes]

    def write(self, values: Mapping[str, ua.Variant], *, once: bool = False) -> dict[str, Fault]:
        """Returns what went wrong, by node. One node's fault keeps no other from being written.

        No status or timestamp is sent, which many servers refuse. A `ConnectionRefusedError` says that nothing was
        sent, and after any other `ConnectionError` all of it may have landed.
        """
        if not values:
            return {}
        sent = once  # A dose may have landed, whatever became of the answer.

        async def send(client: Client, items: list[ua.WriteValue]) -> list[ua.DataValue]:
            nonlocal sent
            sent = True
            statuses = await client.uaclient.write(ua.WriteParameters(items))
            return [ua.DataValue(StatusCode=status) for status in statuses]

        async def write(client: Client) -> dict[str, Fault]:
            obstacles = {node: await self._obstacle(client, node) for node in values}
            faults = {node: Fault(f"{node} {text}", may_land=False) for node, text in obstacles.items() if text}
            items = {node: self._write_value(node, value) for node, value in values.items() if node not in faults}
            answers = await self._writes.ask(partial(send, client), list(items.values()))
            statuses = {node: answer.StatusCode for node, answer in zip(items, answers, strict=True)}
            return faults | {node: _fault(node, status) for node, status in statuses.items() if not status.is_good()}

        try:
            faults = self._call(write, once=once)
        except Exception as error:
            raise (ConnectionError if sent else ConnectionRefusedError)(reason(error)) from error
        for node in faults:
            self._types.pop(node, None)
        return faults

    def obstacle(self, node: str) -> str | None:
        """Why an element cannot be written by itself, with the remedy."""
        return self._call(partial(self._obstacle, node=node)) if element_of(node) else None

    def type(self, node: str) -> ua.VariantType:
        """The declared type if it is a built-in one, or else that of the node's value, or else one that it allows."""
        if node not in self._types:
            declared = content(self.read([node], _Attribute.DataType)[0])
            if declared and declared.NamespaceIndex == 0 and declared.Identifier in range(1, 13):
                self._types[node] = _Type(declared.Identifier)
            elif (value := self.read([whole_of(node)])[0]).Value.VariantType == _Type.Null:
                return self._call(partial(_allowed_type, declared=declared))
            elif content(value) is None:  # The next value may tell better.
                return value.Value.VariantType
            else:
                self._types[node] = value.Value.VariantType
        return self._types[node]

    def _call(self, request: Callable[[Client], Awaitable[T]], *, once: bool = False) -> T:
        async def acquainted(client: Client) -> T:
            if client is not self._client:  # The server may have been restarted with other settings.
                for limit in (self._reads, self._writes):
                    (stated,) = await self._read(client, [ua.ReadValueId(ua.NodeId(limit.stated_in), _Attribute.Value)])
                    if type(most := content(stated)) is int and most > 0:
                        limit.most = min(limit.most, most)
                self._client, self._separable = client, set()
            return await request(client)

        return self._session.call(acquainted, once=once)

    async def _read(self, client: Client, wanted: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        async def send(items: list[ua.ReadValueId]) -> list[ua.DataValue]:
            asked = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=items)
            return list(await client.uaclient.read(asked))

        values = await self._reads.ask(send, wanted)
        if any(value.StatusCode == _TOO_MANY for value in values):
            raise ua.uaerrors.BadTooManyOperations
        return values

    async def _obstacle(self, client: Client, node: str) -> str | None:
        """A server that ignores an IndexRange would replace the array by the one element. A read shows if it does.

        Writing the whole array back is no way round: it would undo others' writes, and repeat their doses.
        """
        if not (element := element_of(node)) or node in self._separable:
            return None
        asked = ((_Attribute.Value, None), (_Attribute.Value, _index_range(node)), (_Attribute.AccessLevelEx, None))
        whole, part, access = await self._read(client, [ua.ReadValueId(self._session.node(node), *a) for a in asked])
        if (own := picked(whole, element)).Value.Value is None:
            return f"is not written while it has no value ({own.StatusCode.name}). Check the index, and the array."
        alone = part.Value.Value
        for _ in element:
            alone = alone[0] if isinstance(alone, list) and len(alone) == 1 else None
        if alone is None or isinstance(alone, list) or (content(access) or 0) & _FULL_ARRAY_ONLY:
            return (
                "is not written, as the server takes only the whole array (no IndexRange). Give it a node of its own."
            )
        self._separable.add(node)
        return None

    def _write_value(self, node: str, value: ua.Variant) -> ua.WriteValue:
        """An element is sent as an array of one."""
        for _ in element_of(node):
            value = ua.Variant([value.Value], value.VariantType)
        return ua.WriteValue(self._session.node(node), _Attribute.Value, _index_range(node), ua.DataValue(value, None))


def content(value: ua.DataValue) -> Any:
    """None unless the quality is good."""
    good = value.StatusCode is None or value.StatusCode.is_good()
    return value.Value.Value if good and value.Value is not None else None


def picked(value: ua.DataValue, element: Sequence[int]) -> ua.DataValue:
    """An element, with its array's quality and timestamps."""
    if not element:
        return value
    if value.StatusCode.is_bad():
        return ua.DataValue(StatusCode=value.StatusCode)
    part = value.Value.Value
    for index in element:
        if not isinstance(part, list) or index >= len(part):
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
        part = part[index]
    return dataclasses.replace(value, Value=ua.Variant(part, value.Value.VariantType))


async def _allowed_type(client: Client, declared: ua.NodeId | None) -> ua.VariantType:
    """By the built-in or abstract type that `declared` derives from. A server that cannot say gets a Double."""
    with contextlib.suppress(ua.UaError):
        if declared:
            base = (await get_base_data_type(client.get_node(declared))).nodeid.Identifier
            return _SUBTYPES.get(base) or (_Type(base) if base else _Type.Double)
    return _Type.Double


def _index_range(node: str) -> str | None:
    return ",".join(map(str, element_of(node))) or None


def _fault(node: str, status: ua.StatusCode) -> Fault:
    if _REFUSALS.search(status.name):
        return Fault(f"{node} refused it ({status.name})", may_land=False)
    return Fault(f"{node} may not have got it ({status.name})", may_land=True)
