"""Tasks that run side by side, and can be ended and begun afresh while their owner goes on."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, NoReturn

from flowloom.base.tasks import alongside

Work = Coroutine[Any, Any, object]


class Workers:
    def __init__(self, hire: Callable[[], Iterable[Work]]) -> None:
        self._hire, self._turn, self._stopping = hire, asyncio.Lock(), asyncio.Event()

    async def run(self) -> NoReturn:
        """The first error of any worker ends them all."""
        while True:
            async with self._turn:
                await alongside(self._stopping.wait(), *self._hire())

    async def stop(self) -> None:
        self._stopping.set()
        await self._turn.acquire()
        self._stopping.clear()

    def start(self) -> None:
        """After each `stop`. They are hired anew."""
        self._turn.release()
