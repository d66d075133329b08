"""Specs: `name:key=value,...`, checked against a class of parameters."""

import re
from collections.abc import Container, Mapping
from os.path import isfile
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from flowloom.base.errors import BadInputError, unknown

_T = TypeVar("_T")
_P = TypeVar("_P", bound="Parameters")


class Parameters(BaseModel):
    """Frozen options that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def checked(cls: type[_P], owner: str, values: Mapping[str, object]) -> _P:
        """The parameters, or a BadInputError that names `owner` and the first fault."""
        for key in values:
            if not cls.model_fields:
                raise BadInputError(f"{owner} takes no parameters; leave out {key!r}")
            if key not in cls.model_fields:
                raise unknown(f"{owner} parameter", key, cls.model_fields)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            if fault["type"] == "missing":
                message = f"give {fault['loc'][0]}=..."
            elif fault["loc"]:
                message = f"{fault['loc'][0]}={str(fault['input'])[:100]}: {message}"
            raise BadInputError(f"{owner}: {message}") from None


def name_in(spec: str) -> str:
    return spec.partition(":")[0].strip().lower()


def parse_spec(text: str, kind: str, known: Mapping[str, _T]) -> tuple[str, _T, dict[str, str]]:
    """A spec's name, what `known` holds under it, and its parameters as written."""
    name, rest = name_in(text), text.partition(":")[2]
    if name not in known:
        raise unknown(kind, name, known)
    return name, known[name], parse_options(name, rest)


def parse_options(owner: str, text: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise BadInputError(f"{owner}: cannot read {item!r}; write {owner}:key=value,key=value")
        if key.lower() in values:
            raise BadInputError(f"{owner}: {key} is given twice; give it once")
        values[key.lower()] = value
    return values


def is_file_spec(text: str, known: Container[str]) -> bool:
    """Whether it is a file's path, perhaps with options, rather than one of the known names."""
    name = text.partition(":")[0]
    is_path = isfile(text) or isfile(name) or "." in name or "/" in name
    return is_path and name_in(text) not in known


def parse_file_spec(text: str) -> tuple[Path, dict[str, str]]:
    """Reads `path` or `path:key=value,...`."""
    path, colon, rest = text.rpartition(":")
    if isfile(text) or not colon or "=" not in rest:
        return Path(text), {}
    return Path(path), parse_options(path, rest)


def join_spec(name: object, values: Mapping[str, str]) -> str:
    options = ",".join(f"{key}={value}" for key, value in values.items())
    return f"{name}:{options}" if options else str(name)


def split_combined(text: str) -> list[str]:
    """The parts of `a+b`. The plus in a number such as 1e+6, or in a file's name, does not
    split."""
    if isfile(text) or isfile(text.rpartition(":")[0]):
        return [text]
    return [part.strip() for part in re.split(r"(?<![0-9.][eE])\+|\+(?![0-9])", text)]
