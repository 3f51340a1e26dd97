"""Elements of array nodes for the simulator, since asyncua's server ignores an IndexRange."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from asyncua import Node, ua
from asyncua.server.address_space import AttributeService

from workers.opcua.nodes import picked


class Element:
    """Stands in for a node. An array has one quality for all, so a missing value is only NaN."""

    def __init__(self, node: Node, element: tuple[int, ...]) -> None:
        self._node, self.nodeid, self.element = node, node.nodeid, element

    async def make_room(self) -> None:
        held = np.array(await self._node.read_value(), ndmin=len(self.element))
        missing = np.maximum(np.add(self.element, 1) - held.shape, 0)
        await self._node.write_value(np.pad(held, [(0, count) for count in missing]).tolist())
        await self._node.write_value_rank(len(self.element))

    async def read_value(self) -> Any:
        return picked(await self._node.read_data_value(), self.element).Value.Value

    async def write_value(self, value: ua.DataValue) -> None:
        merged = _with(await self._node.read_data_value(), self.element, value.Value.Value)
        await self._node.write_value(ua.DataValue(merged, SourceTimestamp=value.SourceTimestamp))


class ElementService(AttributeService):
    """Reads and writes single elements, and refuses any wider range."""

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return [_ranged(value, item) for value, item in zip(super().read(params), params.NodesToRead, strict=True)]

    async def write(self, params: ua.WriteParameters, *user: Any, **named: Any) -> list[ua.StatusCode]:
        statuses = []
        for item in params.NodesToWrite:
            if isinstance(whole := self._whole(item) if item.IndexRange else item, ua.StatusCode):
                statuses.append(whole)
            else:
                statuses += await super().write(ua.WriteParameters([whole]), *user, **named)
        return statuses

    def _whole(self, item: ua.WriteValue) -> ua.WriteValue | ua.StatusCode:
        """The write of the whole array that does the same, or why there is none."""
        held, given = self._aspace.read_attribute_value(item.NodeId, item.AttributeId), item.Value.Value
        if (own := _ranged(held, item)).StatusCode.is_bad():
            return own.StatusCode
        if np.shape(given.Value) != np.shape(own.Value.Value):
            return ua.StatusCode(ua.StatusCodes.BadIndexRangeDataMismatch)
        if given.VariantType != held.Value.VariantType:
            return ua.StatusCode(ua.StatusCodes.BadTypeMismatch)
        merged = _with(held, element_in(item), np.asarray(given.Value).item())
        return ua.WriteValue(item.NodeId, item.AttributeId, Value=dataclasses.replace(item.Value, Value=merged))


def element_in(item: ua.ReadValueId | ua.WriteValue) -> tuple[int, ...]:
    """Empty for the whole, or for a range that is not one element."""
    indices = (item.IndexRange or "").split(",")
    return tuple(map(int, indices)) if all(index.isdecimal() for index in indices) else ()


def _ranged(value: ua.DataValue, item: ua.ReadValueId | ua.WriteValue) -> ua.DataValue:
    if not item.IndexRange or value.StatusCode.is_bad():
        return value
    element = element_in(item)
    if not element or (own := picked(value, element)).StatusCode.is_bad() or own.Value.is_array:
        return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
    alone = np.full([1] * len(element), own.Value.Value).tolist()
    return dataclasses.replace(value, Value=ua.Variant(alone, value.Value.VariantType))


def _with(array: ua.DataValue, element: Sequence[int], number: float) -> ua.Variant:
    row = values = copy.deepcopy(array.Value.Value)
    for index in element[:-1]:
        row = row[index]
    row[element[-1]] = number
    return ua.Variant(values, array.Value.VariantType)
