"""Mininet's prompt, with commands for the controller and the switches."""

import os
import pickle
import shutil
import socket
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any, NoReturn

from mininet.log import setLogLevel

from flowloom.base.errors import BadInputError, reported, unknown
from flowloom.base.text import whole_number
from flowloom.base.units import format_rate, parse_time
from flowloom.control.dataplane import TCP, UDP, FlowKey
from flowloom.control.entries.descriptions import describe_flow
from flowloom.engines.lab.interactive import door, entries, views
from flowloom.engines.lab.interactive.host_commands import HostCommands, say
from flowloom.engines.lab.interactive.launch import PromptOrder
from flowloom.engines.lab.interactive.mininet_calls import adapt_to_lab, show_faults
from flowloom.engines.lab.interactive.precedence import outranking_notes
from flowloom.engines.lab.interactive.session import Session
from flowloom.engines.lab.interactive.trace import trace
from flowloom.engines.lab.queues import QueueSamples
from flowloom.switch.pipeline import compile_json
from flowloom.topo.failures import Failure, link_changes, parse_failure
from flowloom.traffic.workload import FIRST_SERVER_PORT

_LINKS_SHOWN = 16


class Prompt(HostCommands):
    prompt = "flowloom> "

    def __init__(self, session: Session) -> None:
        adapt_to_lab(session.lab.links.network, self._change)
        super().__init__(session)

    def _switch(self, line: str, command: str) -> tuple[Any, ...]:
        (name,) = self._words(line, f"{command} SWITCH", 1)
        if name not in self._fabric.ports:
            raise unknown(
                "switch", name, map(self._fabric.labels.__getitem__, self._fabric.switches)
            )
        return self._fabric, name, self._session.lab.switches[name]

    def _change(self, target: str, state: str) -> None:
        failure = parse_failure(f"{target}@0:{state}", self._fabric)
        if failure.flap or failure.directions:
            raise BadInputError("the prompt has no flap or oneway; give them to flowloom run")
        if failure.drains:
            self._session.wait(self._session.drain(target))
        else:
            self._set_state(failure)
        if state.lower() == "up":
            self._session.wait(self._session.undrain(target))
        show_faults(self._session.lab.links.network, self._session.link_conditions)

    def _set_state(self, failure: Failure) -> None:
        losses = {2 * link + side: failure.loss for link in failure.links for side in (0, 1)}
        change = link_changes([failure], self._fabric)[0]
        self._session.wait(self._session.set_losses(losses))
        self._session.wait(self._session.set_rates(change.rates))

    def do_link(self, line: str) -> None:
        """link A B down|up|drain|RATE|silent|loss=SHARE: changes the links between two nodes.
        B#2 is the second of several."""
        a, b, state = self._words(line, "link A B down|up|drain|50%", 3)
        label, mark, number = b.partition("#")
        self._change(f"{a}-{self._names.get(label, label)}{mark}{number}", state)

    def do_switch(self, line: str) -> None:
        """switch SWITCH stop|start|drain: takes all its links down, brings them back, or moves
        their traffic away without loss."""
        name, verb = self._words(line, "switch SWITCH stop|start|drain", 2)
        self._change(name, {"stop": "down", "start": "up"}.get(verb, verb))

    def do_scheduler(self, line: str) -> None:
        """scheduler [SPEC]: shows the scheduler, or changes it while traffic goes on."""
        if line.strip():
            self._session.wait(self._session.use(self._session.order.parse_choice(line.strip())))
            for note in _notes(self._session):
                say([note])
        cost = self._session.controller.cost
        say(
            [
                f"{self._session.choice.spec}: {cost.steps:,} steps, {cost.updates:,} updates",
                *cost.faults,
            ]
        )

    def do_reload(self, line: str) -> None:
        """reload: reads the scheduler's file and the P4 program again, and compiles any edit."""
        self._words(line, "reload", 0)
        self.do_scheduler(self._session.choice.spec)

    def do_table_add(self, line: str) -> None:
        """table_add SWITCH TABLE ACTION MATCH... => ARGUMENT... [PRIORITY]: writes an entry.
        A prefix is 10.0.1.0/24, a masked value 5&&&0xff, and a range 1->9."""
        before, _, after = line.partition("=>")
        if len(before.split()) < 3:
            raise BadInputError(
                "write: table_add SWITCH TABLE ACTION MATCH... => ARGUMENT... [PRIORITY]"
            )
        (label, table, action, *match), arguments = before.split(), after.split()
        _, name, switch = self._switch(label, "table_add")
        key, call = entries.typed_entry(
            self._fabric, switch.schema, table, action, match, arguments
        )
        self._session.wait(self._session.controller.set_by_hand(name, table, key, call))
        for note in outranking_notes(self._fabric, name, switch.installed, table, key, call):
            say([f"Note: {note}"])

    def do_table_delete(self, line: str) -> None:
        """table_delete SWITCH TABLE MATCH... [PRIORITY]: deletes an entry."""
        if len(line.split()) < 2:
            raise BadInputError("write: table_delete SWITCH TABLE MATCH... [PRIORITY]")
        label, table, *match = line.split()
        _, name, switch = self._switch(label, "table_delete")
        key = entries.typed_key(self._fabric, switch.schema, table, match)
        self._session.wait(self._session.controller.set_by_hand(name, table, key, None))

    def do_register_read(self, line: str) -> None:
        """register_read SWITCH REGISTER [INDEX]: one cell, or those that are not 0."""
        label, register, *index = self._words(line, "register_read SWITCH REGISTER [INDEX]", 2, 3)
        _, name, _ = self._switch(label, "register_read")
        cells = self._session.wait(self._session.register(name, register))
        say(
            views.register_cells(
                register, cells, whole_number(index[0], "an index") if index else None
            )
        )

    def do_rules(self, line: str) -> None:
        """rules SWITCH: its rules and routes, with what each has counted."""
        say(self._session.wait(views.rules(*self._switch(line, "rules"))))

    def do_groups(self, line: str) -> None:
        """groups SWITCH: how each port group is shared."""
        say(views.groups(*self._switch(line, "groups")))

    def do_counters(self, line: str) -> None:
        """counters SWITCH: what each port has sent, and what was dropped."""
        fabric, name, switch = self._switch(line, "counters")
        outside = self._session.lab.links.drops_at(name)
        say(self._session.wait(views.counters(fabric, name, switch, outside)))

    def do_trace(self, line: str) -> None:
        """trace SRC DST [tcp|udp SPORT DPORT [SEQUENCE]]: a packet's path, and what chose each hop.
        By default, of a flow between them that has a rule."""
        src, dst, *rest = self._words(
            line, "trace SRC DST [tcp|udp SPORT DPORT [SEQUENCE]]", 2, 5, 6
        )
        ends = [self._fabric.find_host(name).address for name in (src, dst)]
        switches = self._session.lab.switches
        known = (key[0] for s in switches.values() for key in s.installed.get("flows", {}))
        key, sequence = FlowKey(ends[0], ends[1], TCP, 10_000, FIRST_SERVER_PORT), 0
        if rest:
            protocols, numbers = (
                {"tcp": TCP, "udp": UDP},
                [whole_number(n, "a number") for n in rest[1:]],
            )
            if rest[0] not in protocols or max(numbers[:2]) >> 16:
                raise BadInputError("give tcp or udp, and ports under 65536")
            key, sequence = (
                FlowKey._make([*ends, protocols[rest[0]], *numbers[:2]]),
                sum(numbers[2:]) % 2**32,
            )
        else:
            key = next((FlowKey._make(match) for match in known if list(match[:2]) == ends), key)
        compiled = compile_json(self._session.program.json_path.read_bytes())
        links = self._session.link_conditions
        hops = trace(
            self._fabric, compiled, lambda name: switches[name].installed, key, sequence, links
        )
        say([describe_flow(self._fabric, key), *(f"  {hop}" for hop in hops)])

    def do_top(self, line: str) -> None:
        """top [TIME]: the busiest links and their queues, every second, until Ctrl-C."""
        is_live, links = sys.stdout.isatty(), self._session.lab.links
        end = time.monotonic() + (parse_time(line) if line.strip() else 1e9 if is_live else 1)
        before, since = links.counts(with_drops=False)["bytes"], time.monotonic()
        begun, queues = since, QueueSamples(self._fabric)
        while since < end:
            time.sleep(1)
            sent, now = links.counts(with_drops=False)["bytes"], time.monotonic()
            print("\x1b[H\x1b[J" if is_live else "", end="")
            rates, unseen = 8 * (sent - before) / (now - since), links.leaves_queueing
            say(
                [
                    f"The busiest links after {now - begun:.0f} s"
                    + (", whose queues are inside the switches:" if unseen else ":"),
                    *views.busiest_links(
                        self._session.link_conditions.present,
                        rates,
                        _LINKS_SHOWN,
                        None if unseen else queues.depths(),
                    ),
                ]
            )
            before, since = sent, now

    def do_dpctl(self, line: str) -> None:
        """These are not OpenFlow switches: see rules, groups and counters."""
        raise BadInputError("these are P4 switches; use rules, groups or counters")


def _end_with(parent: IO[bytes], folder: Path) -> NoReturn:
    parent.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _notes(session: Session) -> list[str]:
    notes = list(session.notes)
    if (marking := session.controller.plane.marking) is not None:
        notes.append(
            f"{session.choice.spec} takes a flow for an elephant only if its host marks it with "
            f"DSCP {marking.dscp}. The prompt's iperf does; on a host, give iperf "
            f"-S {marking.dscp << 2}"
        )
    return [f"Note: {note}" for note in notes]


def _welcome(session: Session) -> None:
    fabric, conditions = session.fabric, session.conditions
    switches = len(fabric.switches) - len(fabric.nics)
    links = f"{format_rate(fabric.host_rate)} host links" if conditions.shaped else "unshaped links"
    lines = [
        f"{len(fabric.hosts)} hosts and {switches} switches ({conditions.switch}), "
        f"{links}, under {session.choice.spec}. Logs: {session.order.lab.records.directory}",
        "Try pingall, iperf, top, trace, rules, groups, counters, scheduler, link, or help.",
    ]
    if fabric.is_from_file and fabric is not session.order.lab.fabric:
        stated = format_rate(session.order.lab.fabric.host_rate)
        lines.append(f"Every link is scaled alike, from {stated} at the hosts.")
    if renamed := [f"{label} is {name}" for name, label in fabric.labels.items() if label != name]:
        lines.append(f"Names are shortened here: {', '.join(renamed)}.")
    say([*lines, *_notes(session)])


def serve() -> NoReturn:
    folder, connection, status = Path(sys.argv[1]), socket.socket(socket.AF_UNIX), 1
    connection.connect(str(folder / door.PARENT))
    parent = connection.makefile("rb")
    try:
        with reported():
            order: PromptOrder = pickle.load(parent)
            threading.Thread(target=_end_with, args=(parent, folder), daemon=True).start()
            session = Session(order, folder)
            _welcome(session)
            setLogLevel("output")
            # A script's status says whether each of its commands could be carried out.
            status = Prompt(session).status * (not sys.stdin.isatty())
    except SystemExit as ending:
        status = int(ending.code or 0)
    sys.stdout.flush()
    os._exit(status)
