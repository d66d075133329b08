"""Which switches a controller has just now. One that fails is left out, and tried again."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Literal, NoReturn, TypeVar

import grpc

from flowloom.base.errors import BadInputError
from flowloom.base.tasks import alongside
from flowloom.control.p4runtime.client import Client, SwitchError
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.p4runtime.workers import Work

_T = TypeVar("_T")
# Seconds that a switch may take over a request. A central scheduler waits this long for one that
# hangs, once.
PATIENCE = 3.0
_RETRY_SECONDS = 0.5
Role = Literal["primary", "standby", "unreachable"]


def _in_plain_words(error: SwitchError, client: Client) -> str:
    # BMv2 takes any device id, until it is given a program.
    if error.code == grpc.StatusCode.NOT_FOUND or "trying to assign device" in str(error):
        return f"{error} (its device id must be {client.endpoint.device_id})"
    return str(error)


class Sessions:
    def __init__(self, switches: Mapping[str, ManagedSwitch]) -> None:
        self.switches = switches
        self.watched: Mapping[str, ManagedSwitch] = {}  # other controllers', which we only read
        self.online: dict[str, asyncio.Future[SwitchError]] = {}  # each until it fails
        self.answered: set[str] = set()  # taken over once, or found to have another controller
        self.last_errors: dict[str, SwitchError] = {}  # of each switch that has ever failed
        self.failures: Counter[str] = Counter()  # lost connections, and attempts in vain
        self._standing_by: set[str] = set()

    def role(self, name: str) -> Role:
        if name in self.online:
            return "primary"
        return "standby" if name in self._standing_by else "unreachable"

    def require_online(self, name: str) -> None:
        if name not in self.online:
            raise self.last_errors.get(name) or SwitchError(f"switch {name} does not answer")

    def forget(self, names: Iterable[str]) -> None:
        """Any that is still among the switches will be taken over afresh."""
        for name in names:
            self.online.pop(name, None)
            self.answered.discard(name)
            self._standing_by.discard(name)

    async def attend(
        self,
        name: str,
        take_over: Callable[[str], Awaitable[None]],
        duties: Callable[[str], Iterable[Work]],
    ) -> NoReturn:
        client, last_said = self.switches[name].client, ""
        usual_patience = client.patience
        while True:
            try:
                if name not in self.online or name not in self.answered:
                    await self._connect(name)
                    await take_over(name)
                    self.answered.add(name)
                    last_said = ""
                client.patience = PATIENCE
                await alongside(self._raise_failure(name), client.watch(), *duties(name))
            except SwitchError as error:
                self.online.pop(name, None)
                self._standing_by.discard(name)
                self.last_errors[name] = error
                self.failures[name] += 1
                if str(error) != last_said:
                    log(logging.WARNING, name, f"{_in_plain_words(error, client)}; trying again")
                last_said = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
            finally:
                client.patience = usual_patience

    async def _connect(self, name: str) -> None:
        def standing_by() -> None:
            self.answered.add(name)
            self._standing_by.add(name)
            log(logging.INFO, name, "standing by for its controller")

        self.online.pop(name, None)
        try:
            await self.switches[name].client.connect(PATIENCE, standing_by)
        except SwitchError as error:
            # At the start it is the topology that is wrong. Later it is this one switch.
            if error.code == grpc.StatusCode.NOT_FOUND and name not in self.answered:
                raise BadInputError(f"{error}; check its device id") from None
            raise

    async def _raise_failure(self, name: str) -> NoReturn:
        self.require_online(name)
        raise await asyncio.shield(self.online[name])

    async def ask(self, name: str, request: Callable[[ManagedSwitch], Awaitable[_T]]) -> _T | None:
        """None unless the switch is ours or is watched, and answers."""
        if name in self.watched:
            with suppress(SwitchError):
                return await request(self.watched[name])
        if name not in self.online:
            return None
        try:
            return await request(self.switches[name])
        except SwitchError as error:
            if (failure := self.online.pop(name, None)) is not None:
                self.last_errors[name] = error
                failure.set_result(error)
            return None
