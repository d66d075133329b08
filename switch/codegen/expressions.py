"""Expressions.

BMv2 computes with unbounded integers, and p4c masks each result. Here every value knows its
bounds, and is computed modulo 2^64 or 2^128, whichever its user needs. Only comparisons, right
shifts, divisions and saturation need a whole value, and their operands must fit 128 bits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flowloom.switch.program import Field, Header, Json, Layout, Program, UnsupportedError, number

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LONGEST_SHIFT = 512  # far enough to be past any width


@dataclass(frozen=True)
class Value:
    low: int
    high: int
    render: Callable[[int], str]  # C for the value modulo 2^bits, as a u64 or u128

    def wrapped(self, bits: int) -> str:
        if self.low == self.high:
            return literal(self.low, bits)
        if bits > 64 and self.low >= 0 and self.high < 2**64:
            return f"(u128){self.render(64)}"
        return self.render(bits)

    def whole(self, *beside: "Value") -> tuple[str, str]:
        """C for the value itself and its type, which also holds the values `beside` it."""
        low = min(value.low for value in (self, *beside))
        high = max(value.high for value in (self, *beside))
        for bits in (64, 128):
            if low >= 0 and high < 2**bits:
                return self.wrapped(bits), f"u{bits}"
            if -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1):
                return f"(i{bits}){self.wrapped(bits)}", f"i{bits}"
        raise UnsupportedError("arithmetic that needs over 128 bits")

    def cut_to(self, width: int) -> str:
        bits = storage_bits(width)
        if self.low >= 0 and self.high < 1 << width:
            return self.wrapped(bits)
        return f"({self.wrapped(bits)} & {literal((1 << width) - 1, bits)})"


def storage_bits(width: int) -> int:
    return 64 if width <= 64 else 128


def literal(value: int, bits: int) -> str:
    value %= 1 << bits
    if bits == 64:
        return f"(u64){value:#x}u"
    return f"((u128){value >> 64:#x}u << 64 | {value % 2**64:#x}u)"


def constant(value: int) -> Value:
    return Value(value, value, lambda bits: literal(value, bits))


def unsigned(code: str, width: int) -> Value:
    return Value(0, (1 << width) - 1, lambda bits: f"(u{bits})({code})")


def _as_signed(value: Value, width: int) -> Value:
    def render(bits: int) -> str:
        sign = literal(1 << width - 1, bits)
        return f"(((u{bits}){value.cut_to(width)} ^ {sign}) - {sign})"

    return Value(-(1 << width - 1), (1 << width - 1) - 1, render)


def bits_of(field: Field) -> Value:
    """Every read of a field goes through here: see c/origins.h."""
    return unsigned(f"READ({field.variable})", field.width)


def bytes_of(field: Field, header_start: str) -> str:
    """The bytes of the packet that hold it, as c/origins.h counts them."""
    count = -(-(field.offset % 8 + field.width) // 8)
    return f"bytes_at({header_start} + {field.offset // 8}, {count})"


def field_value(field: Field) -> Value:
    if field.varbit:
        raise UnsupportedError("a varbit field in an expression")
    return _as_signed(bits_of(field), field.width) if field.signed else bits_of(field)


def unpacked(words: str, layout: Layout) -> list[Value]:
    """The values that `layout` places in the C array `words`."""
    values = []
    for offset, width in zip(layout.offsets, layout.widths, strict=True):
        word, shift = divmod(offset, 64)
        code = f"{words}[{word}] >> {shift}"
        if width > 64:
            code = f"(u128){words}[{word + 1}] << 64 | {words}[{word}]"
        mask = literal((1 << width) - 1, storage_bits(width))
        values.append(unsigned(f"({code}) & {mask}", width) if width else constant(0))
    return values


def packed(values: Sequence[Value], layout: Layout) -> str:
    """An initialiser for the words that hold `values`."""
    words: list[list[str]] = [["0"] for _ in range(max(1, layout.words))]
    for value, offset, width in zip(values, layout.offsets, layout.widths, strict=True):
        word, shift = divmod(offset, 64)
        if width:
            words[word].append(f"(u64){value.cut_to(width)} << {shift}")
        if width > 64:
            words[word + 1].append(f"(u64)({value.cut_to(width)} >> 64)")
    return "{" + ", ".join(" | ".join(parts) for parts in words) + "}"


def _bounds(operator: str, left: Value, right: Value) -> tuple[int, int]:
    if operator == "+":
        return left.low + right.low, left.high + right.high
    if operator == "-":
        return left.low - right.high, left.high - right.low
    if operator == "*":
        corners = [a * b for a in (left.low, left.high) for b in (right.low, right.high)]
        return min(corners), max(corners)
    positive = [value.high for value in (left, right) if value.low >= 0]
    if operator == "&" and positive:
        return 0, min(positive)
    bits = max(end.bit_length() for end in (left.low, left.high, right.low, right.high))
    return 0 if len(positive) == 2 else -(1 << bits), (1 << bits) - 1


def arithmetic(operator: str, left: Value, right: Value) -> Value:
    """One of + - * & | ^, whose low bits depend only on the operands' low bits."""
    return Value(
        *_bounds(operator, left, right),
        lambda bits: f"({left.wrapped(bits)} {operator} {right.wrapped(bits)})",
    )


def _shift(operator: str, value: Value, amount: Value) -> Value:
    ends = [min(max(end, 0), _LONGEST_SHIFT) for end in (amount.low, amount.high)]
    corners = [
        end << places if operator == "<<" else end >> places
        for end in (value.low, value.high)
        for places in ends
    ]

    def render(bits: int) -> str:
        places = amount.whole()[0]
        if operator == "<<":
            return f"shift_left_u{bits}({value.wrapped(bits)}, {places})"
        code, c_type = value.whole()
        return f"(u{bits})shift_right_{c_type}({code}, {places})"

    return Value(min(corners), max(corners), render)


def _divide(operator: str, left: Value, right: Value) -> Value:
    if left.low < 0 or right.low < 0:
        raise UnsupportedError("division of signed values")
    dividend, divisor = left.whole(right)[0], right.whole(left)[0]
    code = f"({divisor} ? {dividend} {operator} {divisor} : 0)"
    return Value(0, left.high, lambda bits: f"(u{bits}){code}")


def _compare(operator: str, left: Value, right: Value) -> Value:
    return unsigned(f"{left.whole(right)[0]} {operator} {right.whole(left)[0]}", 1)


def truth(value: Value) -> str:
    return value.whole()[0]


def _choose(condition: Value, yes: Value, no: Value) -> Value:
    return Value(
        min(yes.low, no.low),
        max(yes.high, no.high),
        lambda bits: f"({truth(condition)} ? {yes.wrapped(bits)} : {no.wrapped(bits)})",
    )


def _one_of(index: Value, values: Sequence[Value]) -> Value:
    """0 where the index is out of bounds, which P4 leaves undefined."""
    if index.low == index.high and 0 <= index.low < len(values):
        return values[index.low]

    def render(bits: int) -> str:
        tests = (truth(_compare("==", index, constant(n))) for n in range(len(values)))
        choices = (f"{t} ? {v.wrapped(bits)} : " for t, v in zip(tests, values, strict=True))
        return f"({''.join(choices)}0)"

    return Value(min(0, *(v.low for v in values)), max(v.high for v in values), render)


def _cast(operator: str, value: Value, width_value: Value) -> Value:
    width = width_value.low
    if width != width_value.high or not 0 < width <= 128:
        raise UnsupportedError("a cast to a width that is variable or over 128 bits")
    if operator == "two_comp_mod":
        return _as_signed(value, width)
    least = -(1 << width - 1) if operator == "sat_cast" else 0
    floor, ceiling = constant(least), constant(least + (1 << width) - 1)
    capped = _choose(_compare(">", value, ceiling), ceiling, value)
    return Value(
        floor.low, ceiling.high, _choose(_compare("<", value, floor), floor, capped).render
    )


@dataclass(frozen=True)
class Scope:
    """What an expression can refer to: the program's fields and an action's parameters."""

    program: Program
    parameters: Sequence[Value] = ()

    def value(self, node: Json) -> Value:
        if "op" in node:
            return self._operation(node)
        kind, content = node["type"], node["value"]
        if kind == "expression":
            return self.value(content)
        if kind == "field":
            return field_value(self.program.field(content))
        if kind in ("hexstr", "bool"):
            return constant(number(content))
        if kind in ("runtime_data", "local"):
            return self.parameters[int(content)]
        if kind == "stack_field":
            stack = self.program.stacks[content[0]]
            place = self.program.headers[f"{content[0]}[0]"].fields.index(
                self.program.field([f"{content[0]}[0]", content[1]])
            )
            last = arithmetic("-", unsigned(stack.next, 32), constant(1))
            return _one_of(last, [field_value(header.fields[place]) for header in stack.headers])
        raise UnsupportedError(f"operands of type {kind!r}")

    def headers(self, node: Json) -> tuple[Value, Sequence[Header]]:
        """The headers that it may name, and which of them it does."""
        while node.get("type") == "expression":
            node = node["value"]
        if node.get("op") == "dereference_header_stack":
            return self.value(node["right"]), self.program.stacks[node["left"]["value"]].headers
        if node.get("type") not in ("header", "regular"):
            raise UnsupportedError(f"a header given by {node.get('op') or node.get('type')!r}")
        return constant(0), [self.program.headers[node["value"]]]

    def _operation(self, node: Json) -> Value:
        operator = node["op"]
        if operator == "valid":
            index, headers = self.headers(node["right"])
            return _one_of(index, [field_value(header.valid) for header in headers])
        if operator == "access_field":
            index, headers = self.headers(node["left"])
            return _one_of(index, [field_value(h.fields[int(node["right"])]) for h in headers])
        if operator in ("last_stack_index", "size_stack"):
            extracted = unsigned(self.program.stacks[node["right"]["value"]].next, 32)
            return arithmetic("-", extracted, constant(operator == "last_stack_index"))
        if node.get("left") is None:
            return self._unary(operator, self.value(node["right"]))
        left, right = self.value(node["left"]), self.value(node["right"])
        if operator in ("+", "-", "*", "&", "|", "^"):
            return arithmetic(operator, left, right)
        if operator in _COMPARISONS:
            return _compare(operator, left, right)
        if operator in ("<<", ">>"):
            return _shift(operator, left, right)
        if operator in ("/", "%"):
            return _divide(operator, left, right)
        if operator in ("and", "or"):
            return unsigned(
                f"{truth(left)} {'&&' if operator == 'and' else '||'} {truth(right)}", 1
            )
        if operator == "?":
            return _choose(self.value(node["cond"]), left, right)
        if operator in ("two_comp_mod", "sat_cast", "usat_cast"):
            return _cast(operator, left, right)
        raise UnsupportedError(f"the operator {operator!r}")

    def _unary(self, operator: str, operand: Value) -> Value:
        if operator in ("d2b", "b2d"):
            return unsigned(f"{truth(operand)} != 0", 1)
        if operator == "not":
            return unsigned(f"{truth(operand)} == 0", 1)
        if operator in ("~", "-"):
            return arithmetic("-", constant(-1 if operator == "~" else 0), operand)
        raise UnsupportedError(f"the operator {operator!r}")
