"""The controller headers of packet-in and packet-out (section 16.1)."""

from finsy.proto import p4i, p4r

from flowloom.switch.p4runtime.status import decode_value, encode_value, invalid


class ControllerHeaders:
    def __init__(self, p4info: p4i.P4Info) -> None:
        headers = {h.preamble.name: h.metadata for h in p4info.controller_packet_metadata}
        self._incoming = [(m.id, m.bitwidth) for m in headers.get("packet_in", ())]
        self._outgoing = [(m.id, m.bitwidth) for m in headers.get("packet_out", ())]
        for fields in (self._incoming, self._outgoing):
            widths = [width for _, width in fields]
            if sum(widths) % 8 or not all(0 < width <= 128 for width in widths):
                raise ValueError("a controller header")

    def packet_in(self, frame: bytes) -> p4r.PacketIn:
        bits = sum(width for _, width in self._incoming)
        header = int.from_bytes(frame[: bits // 8], "big")
        packet = p4r.PacketIn(payload=frame[bits // 8 :])
        for metadata_id, width in self._incoming:
            bits -= width
            value = encode_value(header >> bits & (1 << width) - 1)
            packet.metadata.add(metadata_id=metadata_id, value=value)
        return packet

    def frame(self, packet: p4r.PacketOut) -> bytes:
        """As in BMv2, a field that is left out is 0."""
        given = {metadata.metadata_id: metadata.value for metadata in packet.metadata}
        if len(given) < len(packet.metadata) or given.keys() - dict(self._outgoing).keys():
            raise invalid("a packet-out's metadata is unknown or repeated")
        header = bits = 0
        for metadata_id, width in self._outgoing:
            header = header << width | decode_value(given.get(metadata_id, b"\0"), width)
            bits += width
        return header.to_bytes(bits // 8, "big") + packet.payload
