"""Hears over gNMI, by OpenConfig's interface model, when a switch's ports go down or come up.

Stratum takes a wildcard for the ports' ids and not for their states, so each state is asked for by
its port's name. It ends a subscription whose client has finished writing, and reports a refusal in
the stream, which it leaves open.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from contextlib import aclosing, suppress
from typing import Any

import grpc
from finsy.proto import gnmi, gnmi_grpc

from flowloom.control.p4runtime.client import SwitchError, open_channel
from flowloom.control.p4runtime.log import log

_RETRY_SECONDS = 0.5
_FAILED = ("DOWN", "LOWER_LAYER_DOWN", "NOT_PRESENT", "DORMANT", "TESTING")  # and not UNKNOWN
_AWAY = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
_Values = dict[str, gnmi.TypedValue]  # by the port's name


def _subscription(port: str, leaf: str) -> gnmi.Subscription:
    names = gnmi.PathElem(name="interfaces"), gnmi.PathElem(name="interface", key={"name": port})
    path = gnmi.Path(elem=[*names, gnmi.PathElem(name="state"), gnmi.PathElem(name=leaf)])
    return gnmi.Subscription(path=path, mode=gnmi.ON_CHANGE)


def _values(notification: gnmi.Notification) -> _Values:
    return {
        element.key["name"]: update.val
        for update in notification.update
        for element in (*notification.prefix.elem, *update.path.elem)
        if element.name == "interface"
    }


async def _subscribe(
    stub: Any, ports: Iterable[str], leaf: str, mode: gnmi.SubscriptionList.Mode.ValueType
) -> AsyncGenerator[_Values, None]:
    """Yields all the first values at once, and then each change."""
    wanted = gnmi.SubscriptionList(
        mode=mode, encoding=gnmi.PROTO, subscription=[_subscription(port, leaf) for port in ports]
    )
    stream, values, is_in_step = stub.Subscribe(wait_for_ready=True), _Values(), False
    try:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):  # a read gives the reason
            await stream.write(gnmi.SubscribeRequest(subscribe=wanted))
        async for response in stream:
            if response.HasField("error"):
                raise SwitchError(response.error.message)
            values |= _values(response.update)
            if is_in_step := is_in_step or response.sync_response:
                yield values
                values = {}
    except grpc.aio.AioRpcError as error:
        raise SwitchError(error.details() or error.code().name, error.code()) from None
    finally:
        stream.cancel()


async def _serves_gnmi(stub: Any) -> bool:
    """A stream that is refused at once may lose the reason, and a plain request does not."""
    try:
        await stub.Capabilities(gnmi.CapabilityRequest(), wait_for_ready=True)
    except grpc.aio.AioRpcError as error:
        return error.code() != grpc.StatusCode.UNIMPLEMENTED
    return True


class PortReports:
    """Of one switch."""

    def __init__(self, name: str, credentials: grpc.ChannelCredentials | None) -> None:
        self._name, self._credentials, self._last_said = name, credentials, ""

    def _say(self, level: int, news: str) -> None:
        if news != self._last_said:
            log(level, self._name, news)
        self._last_said = news

    async def _down_ports(self, stub: Any, ports: set[int]) -> AsyncIterator[set[int]]:
        # A port's `id` is that of Stratum's chassis config. Its `ifindex` is the chip's own.
        async with aclosing(_subscribe(stub, ["*"], "id", gnmi.SubscriptionList.ONCE)) as answers:
            ids: _Values = await anext(answers, {})
        numbers = {name: id_.uint_val for name, id_ in ids.items() if id_.uint_val in ports}
        if not numbers:
            raise SwitchError("it lists none of the topology's ports")
        level, news = logging.INFO, f"reports {len(numbers)} ports over gNMI"
        if missing := ", ".join(map(str, sorted(ports - set(numbers.values())))):
            level, news = logging.WARNING, f"{news}, but no port {missing}; check its config"
        known: dict[int, str] = {}
        changes = _subscribe(stub, numbers, "oper-status", gnmi.SubscriptionList.STREAM)
        async with aclosing(changes):
            async for states in changes:
                self._say(level, news)
                known |= {numbers[p]: states[p].string_val for p in states.keys() & numbers}
                yield {port for port, state in known.items() if state in _FAILED}

    async def follow(
        self, address: str, ports: set[int], announce: Callable[[set[int]], Awaitable[None]]
    ) -> None:
        """`announce` hears which of the ports are down. It returns if the switch has no gNMI."""
        async with open_channel(address, self._credentials) as channel:
            while await _serves_gnmi(stub := gnmi_grpc.gNMIStub(channel)):
                try:
                    async for down in self._down_ports(stub, ports):
                        await announce(down)
                except SwitchError as error:
                    # A switch that is away is named by its P4Runtime session.
                    if error.code not in _AWAY:
                        self._say(logging.WARNING, f"gNMI fails ({error}); trying again")
                await asyncio.sleep(_RETRY_SECONDS)
        self._say(logging.INFO, "has no gNMI, so it reports no failed cable")
