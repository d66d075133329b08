"""The one place where users' text files are read and decoded."""

import codecs
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from flowloom.base.errors import BadInputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_FILE_BYTES = 256 * 2**20
# Of scenarios, topologies and distributions, whose parsers take many times a file's size.
MAX_SMALL_FILE_BYTES = 32 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its first character.
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def read_opening(path: Path, count: int = 2**16) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror}; check the path") from None


def read_bytes(path: Path, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    if len(data := read_opening(path, most_bytes + 1)) > most_bytes:
        raise BadInputError(f"{path} is over {most_bytes >> 20} MiB; use a smaller file")
    return data


def read_text(path: Path, most_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text with Unix line ends, whichever Unicode encoding it was saved in."""
    data = read_bytes(path, most_bytes)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInputError(f"{path}:{line}: not Unicode text; save the file as UTF-8") from None
    if "\0" in text:
        raise BadInputError(f"{path} is not a text file; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, path: Path, example: str) -> dict[str, Any]:
    # The parser takes quadratic time and memory on a key of many parts.
    if re.search(
        r"^(?:[^.=\n]*\.){40}[^=\n]*[=\]]", re.sub(r"(?m)^\s*(#|[\"'{]).*$", "", text), re.M
    ):
        raise BadInputError(f"{path}: a key has over 40 parts; write lines like {example}")
    try:
        values: dict[str, Any] = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if found := re.search(r'(?m)^[^#"\'\n]*\xa0', text):
            line = text.count("\n", 0, found.start()) + 1
            raise BadInputError(f"{path}:{line}: a no-break space; type a plain one") from None
        raise BadInputError(f"{path}: {error}; write lines like {example}") from None
    return values


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Names the file, or the file and line, in any fault of the input that is found inside."""
    try:
        yield
    except (ValueError, BadInputError) as error:
        raise BadInputError(f"{place}: {error}") from None


def plain_number(text: str) -> str:
    """A decimal comma becomes a point, unless it might be grouping thousands."""
    if "," in text and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text):
        raise ValueError(f"the comma in {text!r} is ambiguous; use no grouping, and a point")
    return text.replace(",", ".")


def has_decimal_commas(text: str) -> bool:
    """Whether a table between semicolons, tabs or bars has a cell like 0,5."""
    cell = r'"?\d+,\d+"?'
    return bool(re.search(rf"(?m)^{cell}[;\t|]|[;\t|] ?{cell}([;\t|]|$)", text[: 2**20]))


def plain_size(text: str) -> str:
    """As `plain_number`, where a point too might be grouping thousands: in a count of bytes, or
    beside decimal commas."""
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", text):
        raise ValueError(f"the point in {text!r} is ambiguous; write it without grouping")
    return plain_number(text)


def whole_number(text: str, what: str) -> int:
    digits = text.removesuffix(".0")
    if not (digits.isascii() and digits.isdecimal() and len(digits) < 19):
        raise ValueError(f"{text[:40]!r} is not {what}; write a whole number")
    return int(digits)


class Line(NamedTuple):
    number: int
    cells: list[str]


def table_lines(text: str) -> Iterator[Line]:
    """The lines that hold anything, split at whichever separator they use, without comments."""
    for number, found in enumerate(re.finditer(r".*\n?", text), 1):
        line = found[0].partition("#")[0].partition("//")[0].replace('"', "").strip()
        # Beside another separator, a comma is a decimal one.
        by_commas = not re.search(r"[;|]|[^,\s]\s+[^,\s]", line)
        cells = re.findall(r"[^,\s]+" if by_commas else r"[^;|\s]+", line)
        if cells := [cell.strip(",") for cell in cells if cell.strip(",")]:
            yield Line(number, cells)
