"""The parser: a label per state."""

from flowloom.switch.codegen.expressions import Scope, Value, bytes_of, constant, truth, unsigned
from flowloom.switch.codegen.primitives import Statements
from flowloom.switch.program import Header, Json, Program, Stack, UnsupportedError, number

_MOST_STEPS = 1024  # a parser may loop without consuming anything


def _load(byte: str, offset: int, width: int) -> str:
    function = "load_bits" if offset % 8 + width <= 64 else "load_wide_bits"
    return f"{function}(data + {byte} + {offset // 8}, {offset % 8}, {width})" if width else "0"


def start_of_ingress(program: Program) -> str:
    def standard(name: str) -> str:
        return program.standard(name).variable

    return f"""{standard("ingress_port")} = packet->port & 511;
{standard("packet_length")} = wire_length;
{standard("ingress_global_timestamp")} = packet->time & 0xffffffffffffu;
{standard("parser_error")} = {program.errors["NoError"]};"""


class ParserWriter:
    def __init__(self, statements: Statements) -> None:
        self._statements = statements
        self._program = statements.program
        self._scope = Scope(self._program)
        (self._parser,) = self._program.json["parsers"]
        states = self._parser["parse_states"]
        self._labels = {state["name"]: f"state{n}" for n, state in enumerate(states)}
        self._labels[None] = "parser_end"

    def write(self) -> str:
        lines = [f"u32 steps = 0; goto {self._labels[self._parser['init_state']]};"]
        for index, state in enumerate(self._parser["parse_states"]):
            lines.append(
                f"state{index}: {self._fail_if(f'++steps > {_MOST_STEPS}', 'ParserTimeout')}"
            )
            lines += [f"{{ {self._operation(operation)} }}" for operation in state["parser_ops"]]
            lines.append(f"{{ {self._transitions(state)} }}")
        return "\n".join([*lines, "parser_end: ;"])

    def _fail_if(self, condition: str, error: str | Value) -> str:
        value = constant(self._program.errors[error]) if isinstance(error, str) else error
        field = self._program.standard("parser_error")
        assignment = f"{field.variable} = {value.cut_to(field.width)};"
        return f"if (unlikely({condition})) {{ {self._leave_for(None, assignment)} }}"

    def _leave_for(self, state: str | None, statement: str = "") -> str:
        return f"{self._statements.take()} {statement} goto {self._labels[state]};"

    def _need(self, size: object) -> str:
        return self._fail_if(f"length - parsed < {size}", "PacketTooShort")

    def _operand(self, node: Json) -> tuple[str, Value]:
        """The check that must come first, and the value."""
        if node["type"] == "stack_field":
            is_empty = f"!{self._program.stacks[node['value'][0]].next}"
            return self._fail_if(is_empty, "StackOutOfBounds"), self._scope.value(node)
        if node["type"] != "lookahead":
            return "", self._scope.value(node)
        offset, width = map(int, node["value"])
        if offset < 0 or not 0 <= width <= 128:
            raise UnsupportedError("a lookahead of over 128 bits")
        check = "UNREPEATABLE;" + self._need(-(-(offset + width) // 8))
        return check, unsigned(_load("parsed", offset, width), width)

    def _operation(self, operation: Json) -> str:
        name, arguments = operation["op"], operation["parameters"]
        if name in ("extract", "extract_VL"):
            bits = self._scope.value(arguments[1]) if name == "extract_VL" else None
            if arguments[0]["type"] == "stack":
                return self._extract_next(self._program.stacks[arguments[0]["value"]], bits)
            return self._extract_whole(self._scope.headers(arguments[0])[1][0], bits)
        if name == "set":
            check, value = self._operand(arguments[1])
            return check + self._statements.store(arguments[0], value, self._scope)
        if name == "verify":
            condition, error = map(self._scope.value, arguments)
            return self._fail_if(f"!({truth(condition)})", error)
        if name == "advance":
            size = self._whole_bytes(self._scope.value(arguments[0]))
            return f"{size} {self._need('size')} parsed += size;"
        if name == "primitive":
            body = self._statements.body(arguments, self._scope, "parser_end")
            # A parser may loop, and leave more to undo than there is room for.
            return "GIVE_UP;" * ("REMEMBER(" in body or "COUNT(" in body) + body
        raise UnsupportedError(f"the parser operation {name!r}")

    def _extract_whole(self, header: Header, bits: Value | None) -> str:
        if bits is None:
            return self._need(header.fixed_bytes) + self._extract(header)
        return self._extract_varbit(header, bits)

    def _extract_next(self, stack: Stack, bits: Value | None) -> str:
        cases = (
            f"case {place}: {{ {self._extract_whole(header, bits)} }} break;"
            for place, header in enumerate(stack.headers)
        )
        check = self._fail_if(f"{stack.next} >= {len(stack.headers)}", "StackOutOfBounds")
        return f"{check} switch ({stack.next}) {{ {' '.join(cases)} }} {stack.next}++;"

    def _whole_bytes(self, bits: Value) -> str:
        check = self._fail_if("size % 8", "ParserInvalidArgument")
        return f"u64 size = {bits.cut_to(32)}; {check} size /= 8;"

    def _extract(self, header: Header) -> str:
        loads = [
            f"{field.variable} = {_load('parsed', field.offset, field.width)};"
            f"TRACKING(origin_{field.variable} = {bytes_of(field, 'parsed')});"
            for field in header.fields
            if not field.varbit
        ]
        found = f"{header.valid.variable} = 1; start{header.index} = parsed;"
        return "\n".join([*loads, found, f"parsed += {header.fixed_bytes};"])

    def _extract_varbit(self, header: Header, bits: Value) -> str:
        if header.varbit is None:
            raise ValueError("a header without a varbit field is extracted with a length")
        name = header.varbit.variable
        return "\n".join(
            [
                "UNREPEATABLE;",
                self._whole_bytes(bits),
                self._need(f"size + {header.fixed_bytes}"),
                self._fail_if(f"size > {header.varbit.width // 8}", "HeaderTooShort"),
                self._extract(header),
                f"memcpy({name}, data + parsed, size); {name}_length = size; parsed += size;",
            ]
        )

    def _transitions(self, state: Json) -> str:
        lines, parts = [], []
        for node in state["transition_key"]:
            check, value = self._operand(node)
            lines.append(check)
            parts.append((value, (value.high - value.low).bit_length()))
        for transition in state["transitions"]:
            leave = self._leave_for(transition["next_state"])
            if transition.get("type") == "default" or transition["value"] == "default":
                lines.append(leave)
                continue
            mask = -1 if transition["mask"] is None else number(transition["mask"])
            wanted, tests = number(transition["value"]), ["1"]
            # Each field of the key is padded to whole bytes.
            for value, width in reversed(parts):
                kept = constant(mask).cut_to(width)
                tests.append(
                    f"!(({value.cut_to(width)} ^ {constant(wanted).cut_to(width)}) & {kept})"
                )
                padded = width + -width % 8
                wanted, mask = wanted >> padded, mask >> padded
            lines.append(f"if ({' && '.join(tests)}) {{ {leave} }}")
        return "\n".join([*lines, self._leave_for(None)])
