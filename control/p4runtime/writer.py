"""Brings switches' tables to what is wanted of them, a stage at a time across the fabric."""

import asyncio
import itertools
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from flowloom.base.errors import BadInputError
from flowloom.control.entries.descriptions import describe_update
from flowloom.control.entries.tables import STAGES, Action, Change, Key, Tables, Update, diff
from flowloom.control.p4runtime.client import SwitchError
from flowloom.control.p4runtime.log import LOG, log
from flowloom.control.p4runtime.sessions import Sessions
from flowloom.control.p4runtime.transition import Transition
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.cost import RULE_TABLES, ControlCost, count_updates, rule_count


def _room_first(
    batches: list[list[Update]], installed: Tables, sizes: Mapping[str, int]
) -> list[list[Update]]:
    """With one more batch in front: the deletions from any table of rules that is too full to
    make before it breaks. The switch would refuse the new rules, and leave a path half written."""
    added = Counter(u.table for batch in batches for u in batch if u.change is Change.INSERT)
    full = [t for t in RULE_TABLES if added[t] and len(installed.get(t, ())) + added[t] > sizes[t]]

    def is_first(update: Update) -> bool:
        return update.change is Change.DELETE and update.table in full

    first = [update for batch in batches for update in filter(is_first, batch)]
    return [first, *(list(itertools.filterfalse(is_first, batch)) for batch in batches)]


class Writer:
    def __init__(
        self, sessions: Sessions, plane: ControlPlane, planned: Callable[[str], Tables]
    ) -> None:
        self._sessions, self.plane, self._planned = sessions, plane, planned
        self.cost = ControlCost()
        self.transition: Transition | None = None
        # By switch, table and key: entries that a person has added, or with None deleted.
        self.by_hand: dict[str, dict[str, dict[Key, Action | None]]] = {}
        self.last_refusal: SwitchError | None = None
        self.written, self.refused = Counter[str](), Counter[str]()  # updates, by switch
        self._in_doubt: set[str] = set()

    def _wanted(self, name: str) -> Tables:
        tables = dict(self._planned(name))
        for table, changes in self.by_hand.get(name, {}).items():
            entries = {**tables.get(table, {}), **changes}
            tables[table] = {key: action for key, action in entries.items() if action is not None}
        return tables

    async def set_by_hand(self, name: str, table: str, key: Key, action: Action | None) -> None:
        changes = self.by_hand.setdefault(name, {}).setdefault(table, {})
        before, self.last_refusal = dict(changes), None
        if action is None and changes.get(key) is not None:
            del changes[key]
        elif action is None and key not in self._sessions.switches[name].installed.get(table, {}):
            raise BadInputError(f"{table} has no such entry; `rules {name}` shows what it has")
        else:
            changes[key] = action
        await self.sync([name])
        if (refusal := self.last_refusal) is not None or name not in self._sessions.online:
            self.by_hand[name][table] = before
            raise refusal or SwitchError(f"switch {name} does not answer")

    @asynccontextmanager
    async def alone_on(self, names: Iterable[str]) -> AsyncIterator[None]:
        """Meanwhile nobody else writes to these switches."""
        async with AsyncExitStack() as locks:
            for lock in [self._sessions.switches[name].writing for name in sorted(names)]:
                await locks.enter_async_context(lock)
            yield

    def _batches(self, name: str) -> list[list[Update]]:
        installed = self._sessions.switches[name].installed
        batches = diff(installed, self._wanted(name), self.plane.local_addresses(name))
        if self.transition is not None and not self.transition.is_over:
            batches = [list(self.transition.due(name, batch)) for batch in batches]
        return _room_first(batches, installed, self.plane.table_sizes)

    async def sync(self, names: Iterable[str]) -> None:
        sessions = self._sessions
        names = sessions.online.keys() & set(names)
        async with self.alone_on(names):
            names &= sessions.online.keys()
            await asyncio.gather(*map(self._read_back, self._in_doubt & names))
            batches = {name: self._batches(name) for name in sorted(names)}
            for stage in range(1 + STAGES):
                due = {n: b[stage] for n, b in batches.items() if b[stage] and n in sessions.online}
                await asyncio.gather(*map(self._write, due, due.values()))
        if any(map(any, batches.values())):
            rules = sum(rule_count(switch.installed) for switch in sessions.switches.values())
            self.cost.peak_rules = max(self.cost.peak_rules, rules)

    async def _read_back(self, name: str) -> None:
        self._in_doubt.remove(name)
        await self._sessions.ask(name, lambda switch: switch.read_back(self._wanted(name)))

    async def _write(self, name: str, updates: list[Update]) -> None:
        info = self._sessions.switches[name].schema.config.p4info
        for update in updates if LOG.isEnabledFor(logging.DEBUG) else ():
            log(logging.DEBUG, name, describe_update(self.plane.fabric, name, update, info))
        failures = await self._sessions.ask(name, lambda switch: switch.write(updates)) or {}
        self.cost.updates += count_updates(updates)
        self.cost.failed_updates += len(failures)
        self.plane.ledger.note_updates(name, updates)
        self.written[name] += len(updates)
        self.refused[name] += len(failures)
        for position, cause in failures.items():
            # Someone else may have changed the table, so the next write starts by reading it.
            self._in_doubt.add(name)
            table = updates[position].table
            self.last_refusal = SwitchError(f"switch {name} refused an entry of {table}: {cause}")
        if failures:
            log(logging.WARNING, name, str(self.last_refusal))
