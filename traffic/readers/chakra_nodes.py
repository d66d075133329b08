"""The nodes in one rank's Chakra file. MLCommons' package would bring JupyterLab and pandas along,
so the few fields that we read are declared here; a test holds them to its schema."""

import functools
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from flowloom.base.errors import BadInputError
from flowloom.base.text import MAX_FILE_BYTES, read_bytes

# Each field's number, name and type. A star repeats it.
_MESSAGES = {
    "Inputs": "1:values:bytes",
    "Attribute": "1:name:bytes 7:a:int32 9:b:int64 11:c:uint32 13:d:uint64 15:e:sint32 17:f:sint64 "
    "19:g:fixed32 21:h:fixed64 23:i:sfixed32 25:j:sfixed64 27:k:bool 29:l:bytes",
    "Node": "1:id:uint64 2:name:bytes 3:type:uint32 4:ctrl_deps:*uint64 5:data_deps:*uint64 "
    "7:duration_micros:uint64 8:inputs:Inputs 10:attr:*Attribute",
}


class Node(NamedTuple):
    id: int
    name: str
    type: int
    waits_for: set[int]
    seconds: float
    inputs: str
    attributes: dict[str, Any]


@functools.cache
def _node_class() -> Any:
    schema, field = (
        descriptor_pb2.FileDescriptorProto(name="chakra"),
        descriptor_pb2.FieldDescriptorProto,
    )
    for name, fields in _MESSAGES.items():
        declared = schema.message_type.add(name=name)
        for number, own, kind in (one.split(":") for one in fields.split()):
            label = field.LABEL_REPEATED if "*" in kind else field.LABEL_OPTIONAL
            added = declared.field.add(name=own, number=int(number), label=label)
            if (kind := kind.lstrip("*")) in _MESSAGES:
                added.type, added.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                added.type = getattr(field, f"TYPE_{kind.upper()}")
    (pool := descriptor_pool.DescriptorPool()).Add(schema)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Node"))


def _records(data: bytes) -> Iterator[bytes]:
    """Each follows its length, as a varint."""
    at = 0
    while at < len(data):
        length = shift = 0
        while at < len(data) and shift < 64 and data[at] >= 128:
            length, shift, at = length | (data[at] & 127) << shift, shift + 7, at + 1
        if at == len(data) or (end := at + 1 + (length | data[at] << shift)) > len(data):
            raise ValueError("it ends inside a node")
        yield data[at + 1 : end]
        at = end


def _plain(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _node(record: bytes) -> Node:
    node = _node_class().FromString(record)
    attributes = {
        _plain(one.name): _plain(one.ListFields()[-1][1])
        for one in node.attr
        if len(one.ListFields()) > 1
    }
    waits_for, seconds = {*node.ctrl_deps, *node.data_deps}, node.duration_micros * 1e-6
    return Node(
        node.id,
        _plain(node.name),
        node.type,
        waits_for,
        seconds,
        _plain(node.inputs.values),
        attributes,
    )


def read_nodes(path: Path) -> list[Node]:
    data = read_bytes(path)
    try:
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file:
                if len(data := file.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
                    raise ValueError(f"it holds over {MAX_FILE_BYTES >> 20} MiB")
        if not data:
            raise ValueError("it is empty")
        _metadata, *records = _records(data)
        return list(map(_node, records))
    except (ValueError, OSError, EOFError, zlib.error, message.DecodeError) as error:
        raise BadInputError(
            f"{path} is no whole Chakra trace ({error}); convert it again"
        ) from None
