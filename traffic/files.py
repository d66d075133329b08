"""A file as traffic: a list of flows, a flow export, a traffic matrix or a trace."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.text import read_text
from flowloom.topo.fabric import Fabric
from flowloom.traffic.export import Export, ExportOptions
from flowloom.traffic.flow import FlowSource
from flowloom.traffic.flow_file import FlowFile, lists_flows
from flowloom.traffic.jobs.flow_graph import FlowGraph
from flowloom.traffic.jobs.traces import trace_job
from flowloom.traffic.matrix import Matrix, MatrixOptions
from flowloom.traffic.readers import capture, dependent_flows, matrix_rows, matrix_squares
from flowloom.traffic.readers.export_rows import Layout, find_layout
from flowloom.traffic.readers.matrix_series import Series

_OF_MATRIX_FILES = ("rate_unit", "between", "matrix")


def _read_matrix(path: Path, options: MatrixOptions, fabric: Fabric) -> Series:
    text, how = read_text(path), (fabric, options.between, options.rate_unit or "")
    if header := matrix_rows.header_in(text):
        return matrix_rows.read(text, path, header, *how)
    return matrix_squares.read(text, path, *how)


def _export(path: Path, layout: Layout, values: Mapping[str, str]) -> FlowSource:
    """With `sizes`, only its rates are kept."""
    own = {
        k: v for k, v in values.items() if k in ExportOptions.model_fields or "sizes" not in values
    }
    export = Export(path, layout, ExportOptions.checked(str(path), own))
    if "sizes" not in values:
        return export
    for key in values.keys() & _OF_MATRIX_FILES:
        raise BadInputError(f"{path} is a flow export, not a matrix; leave out {key}=")
    options = MatrixOptions.checked(str(path), {k: v for k, v in values.items() if k not in own})
    return Matrix(path, export.series, options)


def file_source(path: Path, values: Mapping[str, str]) -> FlowSource:
    """Its kind is told by its content."""
    if capture.is_capture(path):
        return FlowFile(path, values)
    if job := trace_job(path, values):
        return job
    text = read_text(path)[: 2**18]
    if dependent_flows.header_in(text):
        return FlowGraph.of(path, values)
    if layout := find_layout(text):
        return _export(path, layout, values)
    if not lists_flows(text) and (
        "between" in values or matrix_rows.header_in(text) or matrix_squares.is_matrix(text)
    ):
        options = MatrixOptions.checked(str(path), values)
        return Matrix(path, partial(_read_matrix, path, options), options)
    return FlowFile(path, values)
