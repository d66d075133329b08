"""What asyncio.TaskGroup does, for Python 3.10."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


async def alongside(main: Coroutine[Any, Any, _T], *others: Coroutine[Any, Any, object]) -> _T:
    """The result of `main`. The others run until then, and the first error ends them all."""
    main_task = asyncio.create_task(main)
    tasks: list[asyncio.Task[Any]] = [main_task, *map(asyncio.create_task, others)]
    try:
        pending = set(tasks)
        while not main_task.done():
            done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        return main_task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
