"""Two leaves and two spines that were started by hand, and are joined by veth pairs."""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter

from flowloom.base.tools import answer_to, require_tool
from flowloom.engines.lab.engine import BMV2
from flowloom.engines.lab.switches import side_channel_flags
from flowloom.testing.packets import udp
from flowloom.testing.process import SwitchProcess, send_signal
from support.cli import flowloom
from support.pair import datagrams
from support.processes import Running

SWITCHES = ("l0", "l1", "s0", "s1")
CABLES = list(itertools.product((0, 1), (0, 1)))  # a leaf and a spine


def ends_of(leaf, spine):
    return f"l{leaf}-eth{2 + spine}", f"s{spine}-eth{1 + leaf}"


class Clos(contextlib.ExitStack):
    """They borrow the network of an idle switch, and two of its wires as their hosts."""

    def __init__(self, kind, folder):
        super().__init__()
        self.kind, self.folder, self.processes = kind, folder, {}
        self.holder = self.enter_context(contextlib.closing(SwitchProcess("embedded")))
        self.inside = self.holder.inside()
        # So that its commands find no other test's controller.
        self.environment = {
            **os.environ,
            "TMPDIR": self.enter_context(tempfile.TemporaryDirectory()),
        }
        for cable in CABLES:
            self.plug(*cable)
        self.callback(lambda: [self.end(name) for name in list(self.processes)])
        for name in SWITCHES:
            self.start(name)
        links = "".join(
            f', {{ a = "l{leaf}", b = "s{spine}", a_port = {2 + spine}, b_port = {1 + leaf} }}'
            for leaf, spine in CABLES
        )
        (folder / "clos.toml").write_text(
            'rate = "10Mbps"\nhosts = { h1 = { ip = "10.0.1.1" }, h2 = { ip = "10.0.2.2" } }\n'
            f'links = [["h1", "l0"], ["h2", "l1"]{links}]\n[switches]\n'
            + "".join(
                f'{n} = {{ address = "unix:{folder}/{n}", device_id = 1 }}\n' for n in SWITCHES
            )
        )

    def slow_down(self, rate):
        """So that packets wait on the cables, as they do on a busy fabric."""
        ends = (end for cable in CABLES for end in ends_of(*cable))
        shaping = "".join(
            f"qdisc add dev {end} root tbf rate {rate} burst 2k limit 99k\n" for end in ends
        )
        subprocess.run(
            [*self.inside, require_tool("tc"), "-batch", "-"], input=shaping, text=True, check=True
        )

    def ip(self, words):
        subprocess.run([*self.inside, require_tool("ip"), "link", *words.split()], check=True)

    def plug(self, leaf, spine):
        self.join(*ends_of(leaf, spine))

    def join(self, *ends):
        self.ip("add {} type veth peer {}".format(*ends))
        for end in ends:
            self.ip(f"set {end} up")

    def start(self, name, device_id=1, cpu_port=255):
        ports = {port: f"{name}-eth{port}" for port in ((2, 3) if name[0] == "l" else (1, 2))}
        ports |= {1: f"port{1 + int(name[1])}"} if name[0] == "l" else {}
        command = [sys.executable, "-m", "flowloom.switch"]
        if self.kind == "bmv2":
            command = [BMV2, *side_channel_flags(answer_to(BMV2, "--help"), SWITCHES.index(name))]
        command += [f"--interface={port}@{interface}" for port, interface in ports.items()]
        command += ["--no-p4", "--device-id", str(device_id), "--"]
        command += ["--cpu-port", str(cpu_port)] if cpu_port else []
        command += ["--grpc-server-addr", f"unix:{self.folder}/{name}"]
        # The shell says the switch's own id, which under sudo is not that of our child.
        words = [*self.inside, "sh", "-c", 'echo $$; exec "$@" >/dev/null', "-", *command]
        process = subprocess.Popen(words, stdout=subprocess.PIPE, umask=0)
        with process.stdout:
            self.processes[name] = process, int(process.stdout.readline())

    def end(self, name):
        process, pid = self.processes.pop(name)
        send_signal("KILL", pid)
        process.wait()

    def control(self, flags="-s ecmp", until="have answered", is_inside=True):
        """Only inside can it see the interfaces."""
        topo = "" if ".toml" in flags else "--topo clos.toml"
        words, prefix = f"control {topo} --duration 240s {flags}", self.inside if is_inside else ()
        running = Running(words, prefix, cwd=self.folder, env=self.environment)
        self.enter_context(running).until(until)
        return running

    def command(self, words):
        return flowloom(words, cwd=self.folder, env=self.environment)

    def through(self, spine):
        """How many of Traffic's frames it passes on in half a second. Probes have 60 bytes."""

        def sent():
            shown = subprocess.check_output([*self.inside, "cat", "/proc/net/dev"], text=True)
            rows = [line.split() for line in shown.splitlines() if f"{spine}-eth" in line]
            return sum(int(row[9]) - 60 * int(row[10]) for row in rows)

        before = sent()
        time.sleep(0.5)
        return round((sent() - before) / 940)

    def arriving(self):
        """Of 32 flows from h1 to h2, how many packets."""
        for port in range(32):
            self.holder.wires[1].send(bytes(udp(port, src="10.0.1.1", dst="10.0.2.2")))
        return sum(port == 2 for port, _ in datagrams(self.holder, 32, 0.5))


class Traffic(threading.Thread):
    """Sixteen flows each way between the hosts, with a frame of each always on its way. A frame
    that is lost is never replaced, so its flow stops."""

    FLOWS, ENDS = 32, ("10.0.1.1", "10.0.2.2")

    def __init__(self, clos):
        super().__init__(daemon=True)
        self.holder, self.arrived, self.is_ending = clos.holder, Counter(), False

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.is_ending = True
        self.join()

    def lost(self):
        """The flows that have stopped."""
        before, deadline = self.arrived.copy(), time.monotonic() + 5
        while stopped := [port for port in range(self.FLOWS) if self.arrived[port] == before[port]]:
            if time.monotonic() > deadline:
                break
            time.sleep(0.02)
        return stopped

    def run(self):
        frames = {
            port: bytes(udp(port, src=self.ENDS[port % 2], dst=self.ENDS[1 - port % 2], size=958))
            for port in range(self.FLOWS)
        }
        for port, frame in frames.items():
            self.holder.wires[1 + port % 2].send(frame)
        while (arrivals := datagrams(self.holder, 1, 0.5)) or not self.is_ending:
            for port in (int.from_bytes(frame[34:36], "big") for _, frame in arrivals):
                self.arrived[port] += 1
                if not self.is_ending:
                    self.holder.wires[1 + port % 2].send(frames[port])
