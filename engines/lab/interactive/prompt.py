"""Mininet's prompt, with commands for the controller and the switches."""

import os
import pickle
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any, NoReturn

from mininet.cli import CLI
from mininet.log import setLogLevel

from flowloom.base.errors import BadInputError, FlowloomError, reported, unknown
from flowloom.base.text import whole_number
from flowloom.base.tools import require_tool
from flowloom.base.units import format_rate, parse_time
from flowloom.control.dataplane import TCP, UDP, FlowKey
from flowloom.control.entries.descriptions import describe_flow
from flowloom.engines.lab.interactive import door, entries, views
from flowloom.engines.lab.interactive.launch import PromptOrder
from flowloom.engines.lab.interactive.session import Session
from flowloom.engines.lab.interactive.trace import trace
from flowloom.engines.lab.queues import QueueSamples
from flowloom.switch.pipeline import compile_json
from flowloom.topo.failures import link_changes, parse_failure
from flowloom.traffic.workload import FIRST_SERVER_PORT

_IPERF_PORT, _IPERF_SECONDS = 5099, 5
_LINKS_SHOWN = 16


def _say(lines: Any) -> None:
    print(*lines, sep="\n", flush=True)


class Prompt(CLI):  # type: ignore[misc]
    prompt = "flowloom> "

    def __init__(self, session: Session) -> None:
        self._session, self._fabric = session, session.fabric
        self._names = {label: name for name, label in self._fabric.labels.items()}
        self.failed = False
        # Mininet hands waiting input to the command that runs, which would eat a script.
        keys = sys.stdin if sys.stdin.isatty() else os.fdopen(os.pipe()[0])
        mininet = session.lab.links.network.mininet
        # For `py net...`. Mininet's own would freeze BMv2, or take a host's routes away.
        mininet.configLinkStatus = lambda src, dst, status: self.do_link(f"{src} {dst} {status}")
        super().__init__(mininet, stdin=keys)

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except (FlowloomError, ValueError) as error:
            print(f"flowloom: {error}", file=sys.stderr)
            self.failed = True
            return None

    def default(self, line: str) -> None:
        if (word := line.split()[0]) not in self.mn:
            commands = [name[3:] for name in dir(self) if name.startswith("do_")]
            raise unknown("command or node", word, [*commands, *self.mn])
        super().default(line)

    def _words(self, line: str, usage: str, *counts: int) -> list[str]:
        if len(words := line.split()) not in counts:
            raise BadInputError(f"write: {usage}")
        return [self._names.get(word, word) for word in words]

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
        losses = {2 * link + side: failure.loss for link in failure.links for side in (0, 1)}
        change = link_changes([failure], self._fabric)[0]
        self._session.wait(self._session.set_losses(losses))
        self._session.wait(self._session.set_rates(change.rates))

    def do_link(self, line: str) -> None:
        """link A B down|up|RATE|silent|loss=SHARE: changes the links between two nodes."""
        a, b, state = self._words(line, "link A B down|up|50%", 3)
        self._change(f"{a}-{b}", state)

    def do_switch(self, line: str) -> None:
        """switch SWITCH stop|start: takes all its links down, or brings them up."""
        name, verb = self._words(line, "switch SWITCH stop|start", 2)
        self._change(name, {"stop": "down", "start": "up"}.get(verb, verb))

    def do_scheduler(self, line: str) -> None:
        """scheduler [SPEC]: shows the scheduler, or changes it while traffic goes on."""
        if line.strip():
            self._session.wait(self._session.use(self._session.order.parse_choice(line.strip())))
            for note in self._session.notes:
                _say([f"Note: {note}"])
        cost = self._session.controller.cost
        _say(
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
        _say(
            views.register_cells(
                register, cells, whole_number(index[0], "an index") if index else None
            )
        )

    def do_rules(self, line: str) -> None:
        """rules SWITCH: its rules and routes, with what each has counted."""
        _say(self._session.wait(views.rules(*self._switch(line, "rules"))))

    def do_groups(self, line: str) -> None:
        """groups SWITCH: how each port group is shared."""
        _say(views.groups(*self._switch(line, "groups")))

    def do_counters(self, line: str) -> None:
        """counters SWITCH: what each port has sent, and what was dropped."""
        _say(self._session.wait(views.counters(*self._switch(line, "counters"))))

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
        hops = trace(self._fabric, compiled, lambda name: switches[name].installed, key, sequence)
        _say([describe_flow(self._fabric, key), *(f"  {hop}" for hop in hops)])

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
            _say(
                [
                    f"The busiest links after {now - begun:.0f} s"
                    + (", whose queues are inside the switches:" if unseen else ":"),
                    *views.busiest_links(
                        self._fabric, rates, _LINKS_SHOWN, None if unseen else queues.depths()
                    ),
                ]
            )
            before, since = sent, now

    def do_pingall(self, line: str) -> None:
        """pingall [TIMEOUT]: pings between all hosts."""
        require_tool("ping")
        self.mn.pingAll(f"{parse_time(line.strip() or 2):g}")

    def do_iperf(self, line: str) -> None:
        """iperf [SRC DST]: TCP goodput between two hosts; by default the first and the last."""
        self._iperf(self._words(line, "iperf [SRC DST]", 0, 2))

    def do_iperfudp(self, line: str) -> None:
        """iperfudp RATE SRC DST: UDP goodput between two hosts."""
        rate, *names = self._words(line, "iperfudp RATE SRC DST", 3)
        self._iperf(names, "-u", "-b", rate)

    def _iperf(self, names: list[str], *flags: str) -> None:
        """Mininet's own needs telnet."""
        hosts = list(map(self._fabric.find_host, names)) or self._fabric.hosts
        client, server = (self._session.lab.links.network.node(hosts[n].name) for n in (0, -1))
        iperf = [require_tool("iperf"), "-p", str(_IPERF_PORT), "-y", "C", *flags[:1]]
        listening = server.popen([*iperf, "-s"], stderr=subprocess.DEVNULL)
        try:
            time.sleep(0.3)
            sending = [*iperf, *flags[1:], "-t", str(_IPERF_SECONDS), "-c", server.IP()]
            client.pexec(["timeout", str(10 * _IPERF_SECONDS), *sending])
            time.sleep(1)
        finally:
            listening.terminate()
        # The receiver's figure: the sender's counts what still waits in its socket.
        if len(cells := listening.communicate()[0].decode().split("\n")[0].split(",")) < 9:
            raise FlowloomError(f"nothing reached {server}; `trace {client} {server}` shows why")
        _say([f"*** Results: {client} > {server}: {format_rate(float(cells[8]))}"])

    def do_dpctl(self, line: str) -> None:
        """These are not OpenFlow switches: see rules, groups and counters."""
        raise BadInputError("these are P4 switches; use rules, groups or counters")

    def run(self) -> None:
        if sys.stdin.isatty():
            super().run()
            return
        for line in sys.stdin:
            if self.onecmd(self.precmd(line.strip())):
                break


def _end_with(parent: IO[bytes], folder: Path) -> NoReturn:
    parent.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _welcome(session: Session) -> None:
    fabric, conditions = session.fabric, session.conditions
    links = f"{format_rate(fabric.host_rate)} host links" if conditions.shaped else "unshaped links"
    lines = [
        f"{len(fabric.hosts)} hosts and {len(fabric.switches)} switches ({conditions.switch}), "
        f"{links}, under {session.choice.spec}. Logs: {session.order.lab.records.directory}",
        "Try pingall, iperf, top, trace, rules, groups, counters, scheduler, link, or help.",
    ]
    if fabric.is_from_file and fabric is not session.order.lab.fabric:
        stated = format_rate(session.order.lab.fabric.host_rate)
        lines.append(f"Every link is scaled alike, from {stated} at the hosts.")
    if renamed := [f"{label} is {name}" for name, label in fabric.labels.items() if label != name]:
        lines.append(f"Names are shortened here: {', '.join(renamed)}.")
    _say([*lines, *(f"Note: {note}" for note in session.notes)])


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
            status = 2 * (Prompt(session).failed and not sys.stdin.isatty())
    except SystemExit as ending:
        status = int(ending.code or 0)
    sys.stdout.flush()
    os._exit(status)
