"""Runs inside the namespace: makes the veth pairs, hands out their far ends, starts the switch."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

from flowloom.engines.lab.isolation import show_own_interfaces

show_own_interfaces()
door_path, ip, ports, mtu, *command = sys.argv[1:]
with contextlib.suppress(FileNotFoundError):
    Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
script = "link set lo up\n" + "".join(
    f"link add port{port} mtu {mtu} type veth peer wire{port} mtu {mtu}\n"
    f"link set port{port} up\nlink set wire{port} up\n"
    for port in ports.split(",")
)
subprocess.run([ip, "-batch", "-"], input=script.encode(), check=True)
wires: list[socket.socket] = []
for port in ports.split(","):
    wires.append(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
    wires[-1].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    wires[-1].bind((f"wire{port}", 3))
with socket.socket(socket.AF_UNIX) as door:
    door.connect(door_path)
    socket.send_fds(door, [b"."], [wire.fileno() for wire in wires])
# Under sudo, the tests must still reach its socket, which lies in a folder private to them.
subprocess.Popen(command, stdin=subprocess.DEVNULL, umask=0)
# We are the namespace's first process: when the tests close our input, the switch ends with us.
sys.stdin.read()
