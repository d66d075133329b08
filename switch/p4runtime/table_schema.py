"""Checks and converts one table's matches and actions (sections 9.1.1 and 9.1.2)."""

from collections.abc import Iterable, Mapping, Sequence

from finsy.proto import p4i, p4r

from flowloom.switch.p4runtime.status import (
    Code,
    RequestError,
    decode_value,
    encode_value,
    invalid,
)
from flowloom.switch.pipeline import ActionCall, FieldMatch, prefix_mask
from flowloom.switch.program import Table

Match = tuple[FieldMatch, ...]

_KINDS = {
    p4i.MatchField.EXACT: "exact",
    p4i.MatchField.LPM: "lpm",
    p4i.MatchField.TERNARY: "ternary",
    p4i.MatchField.RANGE: "range",
    p4i.MatchField.OPTIONAL: "optional",
}


def _wildcard(kind: str, width: int) -> FieldMatch:
    return (0, (1 << width) - 1) if kind == "range" else (0, 0)


def _decode_field(field: p4r.FieldMatch, kind: str, width: int) -> FieldMatch:
    if field.WhichOneof("field_match_type") != kind:
        raise invalid(f"match field {field.field_id} is of kind {kind}")
    if kind in ("exact", "optional"):
        return decode_value(getattr(field, kind).value, width), (1 << width) - 1
    if kind == "range":
        match = decode_value(field.range.low, width), decode_value(field.range.high, width)
        if match[0] > match[1]:
            raise invalid("a range's low end is above its high end")
    else:
        if kind == "ternary":
            mask = decode_value(field.ternary.mask, width)
        elif 0 <= field.lpm.prefix_len <= width:
            mask = prefix_mask(width, field.lpm.prefix_len)
        else:
            raise invalid(f"a prefix length must be from 1 to {width}")
        match = decode_value(getattr(field, kind).value, width), mask
        if match[0] & ~mask:
            raise invalid("a value has bits set outside its mask or prefix")
    if match == _wildcard(kind, width):
        raise invalid("a field that matches anything must be left out")
    return match


class TableSchema:
    def __init__(self, info: p4i.Table, table: Table, actions: Mapping[int, p4i.Action]) -> None:
        """Raises ValueError or LookupError where P4Info and the JSON disagree."""
        self.info, self.table = info, table
        self._fields = {
            field.id: (position, _KINDS[field.match_type], field.bitwidth)
            for position, field in enumerate(info.match_fields)
        }
        for (_, kind, width), part in zip(self._fields.values(), table.key, strict=True):
            if kind.replace("optional", "ternary") != part.kind or width > part.field.width:
                raise ValueError(f"the key of {table.name}")
        self.has_priority = any(part.kind in ("ternary", "range") for part in table.key)
        names = [action.name for action in table.actions]
        self._scopes = {reference.id: reference.scope for reference in info.action_refs}
        self._indices = {id_: names.index(actions[id_].preamble.name) for id_ in self._scopes}
        self._actions = {index: actions[id_] for id_, index in self._indices.items()}
        for index, action in self._actions.items():
            if tuple(p.bitwidth for p in action.params) != table.actions[index].parameters.widths:
                raise ValueError(f"the parameters of {action.preamble.name}")
        self._parameters = {
            id_: [(p.id, p.bitwidth) for p in actions[id_].params] for id_ in self._scopes
        }

    def decode_match(self, fields: Iterable[p4r.FieldMatch]) -> Match:
        given: dict[int, FieldMatch] = {}
        for field in fields:
            if field.field_id not in self._fields or field.field_id in given:
                raise invalid(f"match field {field.field_id} is unknown or repeated")
            given[field.field_id] = _decode_field(field, *self._fields[field.field_id][1:])
        match = []
        for field_id, (_, kind, width) in self._fields.items():
            if kind == "exact" and field_id not in given:
                raise invalid(f"exact match field {field_id} is missing")
            match.append(given.get(field_id) or _wildcard(kind, width))
        return tuple(match)

    def encode_match(self, match: Sequence[FieldMatch], entry: p4r.TableEntry) -> None:
        for field_id, (position, kind, width) in self._fields.items():
            first, second = match[position]
            if kind != "exact" and (first, second) == _wildcard(kind, width):
                continue
            field = entry.match.add(field_id=field_id)
            if kind == "range":
                field.range.low, field.range.high = encode_value(first), encode_value(second)
                continue
            getattr(field, kind).value = encode_value(first)
            if kind == "lpm":
                field.lpm.prefix_len = second.bit_count()
            elif kind == "ternary":
                field.ternary.mask = encode_value(second)

    def decode_action(self, choice: p4r.TableAction, as_default: bool) -> ActionCall:
        action_id = choice.action.action_id
        if choice.WhichOneof("type") != "action" or action_id not in self._scopes:
            raise invalid("the entry needs one of its table's actions")
        barred = p4i.ActionRef.TABLE_ONLY if as_default else p4i.ActionRef.DEFAULT_ONLY
        if self._scopes[action_id] == barred:
            raise RequestError(Code.PERMISSION_DENIED, "the action's scope forbids this use")
        given = {parameter.param_id: parameter.value for parameter in choice.action.params}
        wanted = self._parameters[action_id]
        if len(choice.action.params) != len(wanted) or any(id_ not in given for id_, _ in wanted):
            raise invalid("the action needs each of its parameters once")
        arguments = [decode_value(given[id_], width) for id_, width in wanted]
        return ActionCall(self._indices[action_id], arguments)

    def encode_action(self, call: ActionCall, entry: p4r.TableEntry) -> None:
        action = self._actions[call.action]
        entry.action.action.action_id = action.preamble.id
        for parameter, value in zip(action.params, call.arguments, strict=True):
            entry.action.action.params.add(param_id=parameter.id, value=encode_value(value))
