"""Hashes and checksums over lists of fields."""

import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from flowloom.switch.codegen.expressions import Value, bits_of, constant, unsigned
from flowloom.switch.program import Field, Header, Json, Program, UnsupportedError, number

_ALGORITHMS = ("crc32", "crc16", "csum16", "identity")
_MOST_BITS_IN_WORDS = 256  # what crc32_words has tables for


@dataclass(frozen=True)
class _Input:
    field: Field
    value: Value
    header: Header | None = None  # BMv2 leaves out the fields of an invalid header


def _field_input(field: Field, header: Header) -> _Input:
    return _Input(field, bits_of(field), None if header.is_metadata else header)


def _inputs(program: Program, listed: Sequence[Json]) -> list[_Input]:
    inputs = []
    for item in listed:
        if item["type"] == "field":
            header = program.headers[item["value"][0]]
            inputs.append(_field_input(program.field(item["value"]), header))
        elif item["type"] == "header":
            header = program.headers[item["value"]]
            inputs += [_field_input(field, header) for field in header.fields]
        elif item["type"] == "hexstr" and 0 < int(item["bitwidth"]) <= 128:
            inputs.append(_Input(Field("", int(item["bitwidth"])), constant(number(item["value"]))))
        elif item["type"] != "payload":
            raise UnsupportedError(f"a hash over this {item['type']!r}")
    return inputs


def _from_words(algorithm: str, inputs: Sequence[_Input]) -> str:
    """The usual case, where every offset is known: the input never leaves the registers."""
    total = sum(item.field.width for item in inputs)
    words: list[list[str]] = [["0"] for _ in range(-(-total // 64))]
    end = 0
    for item in inputs:
        start, end = end, end + item.field.width
        for word in range(start // 64, -(-end // 64)):
            room = 64 * (word + 1) - end
            code = item.value.cut_to(item.field.width)
            words[word].append(
                f"(u64){code} << {room}" if room >= 0 else f"(u64)({code} >> {-room})"
            )
    listed = ", ".join(" | ".join(parts) for parts in words)
    return f"{algorithm}_words((const u64[]){{{listed}}}, {-(-total // 8)})"


def _from_bytes(algorithm: str, inputs: Sequence[_Input], with_payload: bool) -> str:
    room = f"{sum(item.field.width for item in inputs) // 8 + 1}"
    room += " + length - parsed" if with_payload else ""
    lines = [f"u8 input[{room}]; u32 bits = 0;"]
    for item in inputs:
        condition = f"if ({item.header.valid.variable}) " if item.header else ""
        name, width = item.field.variable, item.field.width
        if item.field.varbit:
            lines.append(f"{condition}bits = append_bytes(input, bits, {name}, {name}_length);")
        else:
            code = item.value.cut_to(width)
            lines.append(f"{condition}bits = append_bits(input, bits, {code}, {width});")
    if with_payload:
        lines.append("UNREPEATABLE;")
        lines.append("bits = append_bits(input, bits, 0, -bits % 8);")
        lines.append("bits = append_bytes(input, bits, data + parsed, length - parsed);")
    lines.append(f"{algorithm}_bytes(input, (bits + 7) / 8);")
    return "({ " + "\n".join(lines) + " })"


def _summed_in_place(inputs: Sequence[_Input], as_parsed: Collection[Field]) -> str | None:
    """A header's checksum, in which the fields that are as they came are never taken apart."""
    header, kept, terms, position = inputs[0].header, 0, [], 0
    if header is None or len({item.field for item in inputs}) < len(inputs):
        return None
    size = header.fixed_bytes + -header.fixed_bytes % 4
    for item in inputs:
        field, end = item.field, item.field.offset + item.field.width
        if item.header != header or (field.offset - position) % 16 or field.width > 32:
            return None
        if field in as_parsed:
            kept |= (1 << field.width) - 1 << 8 * size - end
        else:
            terms.append(f"({item.value.cut_to(field.width)} << {-end % 16})")
        position += field.width
    masks = struct.unpack(f"<{size // 4}I", kept.to_bytes(size, "big"))
    terms += [
        f"csum16_term(data + start{header.index} + {4 * n}, {mask:#x}u)"
        for n, mask in enumerate(masks)
        if mask
    ]
    return f"fold_checksum({' + '.join(terms)})"


def hash_value(program: Program, name: str, as_parsed: Collection[Field] = ()) -> Value:
    """The packet's bytes still hold the fields `as_parsed`."""
    calculations = {item["name"]: item for item in program.json["calculations"]}
    return calculated(program, calculations[name], as_parsed)


def calculated(program: Program, calculation: Json, as_parsed: Collection[Field] = ()) -> Value:
    if calculation["algo"] not in _ALGORITHMS:
        raise UnsupportedError(f"the hash algorithm {calculation['algo']!r}")
    algorithm = _ALGORITHMS[_ALGORITHMS.index(calculation["algo"])]
    inputs = _inputs(program, calculation["input"])
    with_payload = any(item["type"] == "payload" for item in calculation["input"])
    code = _from_bytes(algorithm, inputs, with_payload)
    fixed = [item for item in inputs if not item.field.varbit]
    bits = sum(item.field.width for item in fixed)
    if algorithm in ("crc32", "csum16") and 0 < bits <= _MOST_BITS_IN_WORDS and not with_payload:
        usual = {
            f"!{item.field.variable}_length" if item.field.varbit else item.header.valid.variable
            for item in inputs
            if item.header
        }
        condition = " && ".join(sorted(usual)) or "1"
        usually = _from_words(algorithm, fixed)
        if algorithm == "csum16" and as_parsed and (summed := _summed_in_place(fixed, as_parsed)):
            usually = f"PLAIN({usually}) QUICK({summed})"
        code = f"likely({condition}) ? {usually} : {code}"
    return unsigned(code, 64)
