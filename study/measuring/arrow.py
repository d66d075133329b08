"""Between NumPy and Arrow, by their buffers. Arrow's own conversions import pandas, which would be
a quarter of a run's memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
from numpy.typing import NDArray


def _buffer(values: NDArray[Any]) -> Any:
    if values.dtype == bool:
        values = np.packbits(values, bitorder="little")
    return pyarrow.py_buffer(np.ascontiguousarray(values))


def array_of(values: NDArray[Any]) -> Any:
    """NaN becomes null."""
    is_known = ~np.isnan(values) if values.dtype.kind == "f" else None
    buffers = [None if is_known is None or is_known.all() else _buffer(is_known), _buffer(values)]
    return pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(values.dtype), len(values), buffers)


def texts_of(texts: Sequence[str]) -> Any:
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, _buffer(ends), pyarrow.py_buffer(b"".join(encoded))]
    return pyarrow.Array.from_buffers(pyarrow.string(), len(texts), buffers)


def numbers_in(column: Any, kind: type = np.float64) -> NDArray[Any]:
    """Null becomes NaN."""
    whole = column.combine_chunks() if isinstance(column, pyarrow.ChunkedArray) else column
    if not len(whole):
        return np.empty(0, kind)
    floats = whole.cast(pyarrow.from_numpy_dtype(kind), safe=False)
    known, values = floats.buffers()
    own = slice(floats.offset, floats.offset + len(floats))
    numbers: NDArray[Any] = np.frombuffer(values, kind, own.stop)[own]
    if not floats.null_count:
        return numbers
    is_known = np.unpackbits(np.frombuffer(known, np.uint8), bitorder="little")[own]
    return np.where(is_known, numbers, kind(np.nan))


def codes_of(column: Any) -> tuple[list[str], NDArray[np.intp]]:
    """Its distinct texts, and each row's place among them."""
    encoded = pyarrow.compute.dictionary_encode(column.combine_chunks())
    return encoded.dictionary.to_pylist(), numbers_in(encoded.indices, np.intp)
