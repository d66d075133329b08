"""The embedded switch, made as strict as Stratum's Barefoot back end. Run it as the switch is run.

Each rule names the part of stratum/hal/lib/ that has it. The device config is Stratum's, with the
twin's JSON in place of the chip's binary. While there is a file named `refusal` beside its socket,
reads of counters fail with that file's text. Its gNMI reports the state of its interfaces.
"""

import contextlib
import json
import sys
import time
from pathlib import Path

from finsy.proto import gnmi, gnmi_grpc
from google.protobuf.message import DecodeError

from flowloom.base.errors import reported
from flowloom.base.tasks import alongside
from flowloom.engines.lab.link_state import InterfaceMonitor
from flowloom.p4src.device_config import DeviceConfig
from flowloom.switch import server
from flowloom.switch.p4runtime import arbitration, device, digests, entities, service
from flowloom.switch.p4runtime.status import Code, RequestError, invalid

HIGHEST_PRIORITY = 2**24 - 1
# Of ours: what fetching an array of counters from the chip might take.
SYNC_SECONDS = 0.02


def check(condition, message):
    if not condition:
        raise invalid(message)


class Arbiter(arbitration.Arbiter):
    def update(self, client, request):
        """common/p4_service.cc"""
        check(request.device_id, "device id 0 is refused")
        check(arbitration.election_number(request.election_id), "election id 0 is refused")
        super().update(client, request)


class DigestStream(digests.DigestStream):
    """barefoot/bf_sde_wrapper.cc: only the timeout is used, and every list is acknowledged as it
    is sent, so a repeat is held back for no longer than that."""

    def __init__(self, info, pipeline, send):
        def send_and_forget(message):
            self.acknowledge(message.digest.list_id)
            message.digest.list_id = 2**64 - 1
            send(message)

        super().__init__(info, pipeline, send_and_forget)

    def write(self, kind, request):
        request.config.max_list_size = 0
        super().write(kind, request)


class Entities(entities.Entities):
    """barefoot/bfrt_table_manager.cc and bfrt_counter_manager.cc"""

    def __init__(self, config, *rest):
        del config.p4info.registers[:]  # the chip's own, for which the twin has others
        super().__init__(config, *rest)

    def write(self, update):
        entry = update.entity.table_entry
        check(entry.priority <= HIGHEST_PRIORITY, "the priority is too high")
        check(not any(m.HasField("optional") for m in entry.match), "no optional matches")
        is_rule = update.entity.HasField("table_entry") and not entry.is_default_action
        if is_rule and update.type == update.MODIFY and not entry.HasField("action"):
            raise RequestError(Code.UNIMPLEMENTED, "a modify needs its action")
        super().write(update)

    def read(self, entity):
        entry = entity.table_entry
        if entity.HasField("direct_counter_entry"):
            # What the key lacks is taken as 0, and that one entry is looked for.
            if not entity.direct_counter_entry.table_entry.match:
                raise RequestError(Code.NOT_FOUND, "no entry has a key of zeros")
        elif entity.HasField("counter_entry"):
            check(entity.counter_entry.counter_id, "a counter must be named")
        elif not entry.match and not entry.is_default_action:
            has_filter = entry.priority or entry.metadata or entry.HasField("action")
            check(not has_filter, "a wildcard read takes no filter")
        if not entity.HasField("table_entry") or entry.HasField("counter_data"):
            if (refusal := Path(sys.argv[-1].removeprefix("unix:")).with_name("refusal")).is_file():
                raise RequestError(Code.INTERNAL, refusal.read_text())
            time.sleep(SYNC_SECONDS)
        return super().read(entity)


def program_json(device_config):
    """barefoot/bf_pipeline_utils.cc, bf_sde_wrapper.cc and bfrt_id_mapper.cc"""
    try:
        config = DeviceConfig.FromString(device_config)
        (profile,) = config.profiles
        json.loads(config.schema), json.loads(profile.context)
    except (DecodeError, ValueError):
        raise invalid("the device config is not a BfPipelineConfig") from None
    check(config.name and profile.name and 0 < len(profile.pipes) <= 4, "a name or pipe is missing")
    return profile.binary


class Service(service.P4RuntimeService):
    async def GetForwardingPipelineConfig(self, request, context):
        """common/p4_service.cc"""
        if self._device.loaded is None:
            await context.abort(Code.FAILED_PRECONDITION, "no pipeline has been pushed")
        return await super().GetForwardingPipelineConfig(request, context)


class Gnmi(gnmi_grpc.gNMIServicer):
    """common/config_monitoring_service.cc and yang_parse_tree_paths.cc. Ports are named as
    control/p4runtime/chassis.py names them, and the chip numbers them otherwise."""

    def __init__(self):
        wiring = (word.removeprefix("--interface=") for word in sys.argv if "@" in word)
        self.ports = {f"{n}/0": (int(n), name) for n, name in (one.split("@") for one in wiring)}

    def news(self, port, leaf, **value):
        elem = [{"name": "interfaces"}, {"name": "interface", "key": {"name": port}}]
        path = {"elem": [*elem, {"name": "state"}, {"name": leaf}]}
        update = {"timestamp": time.time_ns(), "update": [{"path": path, "val": value}]}
        return gnmi.SubscribeResponse(update=update)

    async def Capabilities(self, request, context):
        return gnmi.CapabilityResponse(supported_encodings=[gnmi.PROTO])

    async def Subscribe(self, requests, context):
        async def until_the_client_stops_writing():
            async for _ in requests:
                pass

        wanted = (await anext(requests)).subscribe
        await alongside(until_the_client_stops_writing(), self.serve(wanted, context.write))

    async def serve(self, wanted, write):
        synced, followed = gnmi.SubscribeResponse(sync_response=True), {}
        for one in wanted.subscription:
            port, leaf = one.path.elem[1].key["name"], one.path.elem[-1].name
            if port == "*" and leaf in ("id", "ifindex") and wanted.mode == wanted.ONCE:
                for name, (number, _) in self.ports.items():
                    await write(self.news(name, leaf, uint_val=number + 128 * (leaf != "id")))
                await write(synced)  # a wildcard has one of its own
            elif port in self.ports and (leaf, one.mode) == ("oper-status", gnmi.ON_CHANGE):
                followed[self.ports[port][1]] = port
            else:
                await write(gnmi.SubscribeResponse(error={"code": 1, "message": "no such path"}))
        with contextlib.closing(InterfaceMonitor()) as monitor:
            while True:
                for name, works in (await monitor.changes()).items():
                    if name in followed:
                        state = "UP" if works else "DOWN"
                        await write(self.news(followed[name], "oper-status", string_val=state))
                if synced is not None:
                    await write(synced)
                synced = None


def add_services(service, listener, add_p4runtime=server.p4r_grpc.add_P4RuntimeServicer_to_server):
    add_p4runtime(service, listener)
    gnmi_grpc.add_gNMIServicer_to_server(Gnmi(), listener)


if __name__ == "__main__":
    server.p4r_grpc.add_P4RuntimeServicer_to_server = add_services
    entities.DigestStream, server.P4RuntimeService = DigestStream, Service
    device.Arbiter, device.Entities, device._program_json = Arbiter, Entities, program_json
    # common/hal.cc: it pings no sooner than after minutes, and takes a ping only every 10 s.
    server._GRPC_OPTIONS = [
        *(o for o in server._GRPC_OPTIONS if "ping" not in o[0] and "keepalive" not in o[0]),
        ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ]
    with reported():
        server.run_switches(sys.argv[1:])
