"""Errors and values as P4Runtime puts them on the wire."""

from collections.abc import Sequence

import grpc
from finsy.proto import p4r, rpc_status

Code = grpc.StatusCode


class RequestError(Exception):
    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code

    @property
    def number(self) -> int:
        return int(self.code.value[0])


def invalid(message: str) -> RequestError:
    return RequestError(Code.INVALID_ARGUMENT, message)


def batch_details(outcomes: Sequence[RequestError | None]) -> tuple[tuple[str, bytes]]:
    """Trailing metadata with one error per item of a batch, successes included (section 12.3)."""
    status = rpc_status.Status(code=Code.UNKNOWN.value[0], message="Error(s) during the batch")
    for outcome in outcomes:
        error = p4r.Error()
        if outcome is not None:
            error.canonical_code, error.message = outcome.number, str(outcome)
        status.details.add().Pack(error)
    return (("grpc-status-details-bin", status.SerializeToString()),)


def decode_value(data: bytes, width: int) -> int:
    """A bytestring may have leading zeros, but must fit its width (section 8.3)."""
    value = int.from_bytes(data, "big")
    if not data or value >> width:
        raise RequestError(Code.OUT_OF_RANGE, f"the value is empty or wider than {width} bits")
    return value


def encode_value(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8 or 1, "big")
