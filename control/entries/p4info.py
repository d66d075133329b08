"""Finsy's P4Info messages without the rest of finsy, which brings gRPC and asyncio. A simulator
needs neither, and they would be a tenth of a short run's time."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

_PACKAGE = "finsy.proto.p4.config.v1"


def _import_alone() -> ModuleType:
    """Under its own name, so that finsy finds this very module if it is imported later."""
    finsy = None if "finsy" in sys.modules else importlib.util.find_spec("finsy")
    if finsy and finsy.origin:
        folder = Path(finsy.origin).parent.joinpath(*_PACKAGE.split(".")[1:-1])
        if spec := importlib.machinery.PathFinder.find_spec(_PACKAGE, [str(folder)]):
            sys.modules.setdefault(_PACKAGE, importlib.util.module_from_spec(spec))
    importlib.import_module(f"{_PACKAGE}.p4types_pb2")  # a relative import would bring finsy
    return importlib.import_module(f"{_PACKAGE}.p4info_pb2")


if TYPE_CHECKING:
    from finsy.proto import p4i as p4i
else:
    p4i = _import_alone()
