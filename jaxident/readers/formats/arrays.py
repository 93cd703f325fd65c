"""Named arrays as columns, and the npy and npz files that hold them. Nothing is unpickled."""

import io
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jaxident.errors import InputError
from jaxident.model.columns import read_times
from jaxident.readers.options import check_size, check_width, option
from jaxident.readers.source import Column, Source, Values, decoding
from jaxident.readers.text.metadata import step_in_constants
from jaxident.readers.units import is_unit, split_unit, time_rank

_LABEL_FIELDS = ("label", "title", "name")


def read_npy(data: bytes) -> list[Source]:
    array = _load(data)
    if array is None:
        raise InputError(
            "It holds pickled Python objects, which are never loaded because they can run code. "
            "Save plain arrays instead, as with numpy.savez(path, t=t, x=x)."
        )
    return to_sources({"": array}, "npy")


def read_npz(archive: zipfile.ZipFile) -> list[Source]:
    with decoding("an npz file"):
        members = {name: archive.read(name) for name in archive.namelist() if name[-4:] == ".npy"}
    return to_sources({name[:-4]: _load(data) for name, data in members.items()}, "npz")


def _load(data: bytes) -> np.ndarray | None:
    """The array, unless it is pickled. Its header must not claim more than the file holds."""
    with decoding("a NumPy array"):
        stream = io.BytesIO(data)
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            return None
        check_size(math.prod(shape) * max(dtype.itemsize, 8), "Its array is")
        if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
            raise ValueError("the array is cut short")
        return np.load(io.BytesIO(data), allow_pickle=False)


def to_sources(variables: Mapping[str, Any], form: str, required: bool = True) -> list[Source]:
    """Each variable is an array, a mapping (a struct), a list (cells) or `None` (unreadable)."""
    source = Source(form, [])
    unread: list[str] = []
    for name, value in variables.items():
        source.columns += _columns(name, value, source.constants, unread)
    check_width(len(source.columns))
    for number, column in enumerate(source.columns, 1):
        for each in (column, *column.parts):
            each.number = number
        if "." in column.name:
            column.aliases += (column.name.rpartition(".")[2],)
        if not column.unit and is_unit(unit := split_unit(column.name)[1]):
            column.unit = unit
    source.find_step = partial(step_in_constants, source.constants)
    if unread:
        source.notes.append(f"not read: {', '.join(unread[:8])}{', ...' * (len(unread) > 8)}")
    if required and unread and not source.filled:
        raise InputError(
            f"It holds no numbers that can be read as signals ({source.notes[0]}). Save vectors "
            "or matrices of numbers: tables, pickled objects and arrays with more than two "
            "dimensions are not read."
        )
    return [source]


def _columns(name: str, value: Any, constants: dict[str, float], unread: list[str]) -> list[Column]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        if signals := _labelled_signals(name, value, unread):
            return signals
        fields = ((f"{name}.{field}" if name else field, each) for field, each in value.items())
        columns = [column for pair in fields for column in _columns(*pair, constants, unread)]
        label = next((_text(value[key]) for key in _LABEL_FIELDS if key in value), "")
        for column in columns if label and len(columns) == 1 else ():
            column.aliases += (label,)
        return columns
    if isinstance(value, list):
        return _cells(name, value, constants, unread)
    array = np.squeeze(value) if isinstance(value, np.ndarray) else np.array(None)
    if array.dtype.kind in "US" and array.ndim == 1 and array.size:
        return [Column(name, 0, _refuse_text, "text", cells=partial(array.astype, str))]
    if array.dtype.kind not in "biufcMm" or array.ndim > 2 or not array.size:
        unread.append(name or "the array")
        return []
    if array.ndim == 0:
        if array.dtype.kind in "biuf":
            constants[name] = float(array)
        return []
    if array.ndim == 1:
        return [_column(name, array)]
    signals = array if array.shape[0] < array.shape[1] else array.T
    check_width(len(signals))
    return [_column(name and f"{name}[{n}]", signal) for n, signal in enumerate(signals, 1)]


def _labelled_signals(name: str, fields: Mapping[str, Any], unread: list[str]) -> list[Column]:
    """A struct of `values` and a `label`, as Simulink saves, holds signals and not records."""
    label = next((fields[key] for key in _LABEL_FIELDS if key in fields), None)
    values, timed = fields.get("values"), any(time_rank(field) is not None for field in fields)
    if not isinstance(values, list) or len(values) < 2 or timed or not isinstance(label, list):
        return []
    columns = []
    for number, (value, text) in enumerate(zip_longest(values, label), 1):
        place = f"{name}.values{{{number}}}"
        for column in _columns(place, value, {}, unread):
            ending = column.name.removeprefix(place)
            column.aliases = (column.name, f"values{{{number}}}{ending}", f"values{ending}")
            column.name = _text(text) + ending if _text(text) else column.name
            columns.append(column)
    return columns


def _text(value: Any) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size == 1
    return value.item().strip() if is_text else ""


def _cells(
    name: str, cells: list[Any], constants: dict[str, float], unread: list[str]
) -> list[Column]:
    """Cells that are alike are records of the same signals, or single samples of them."""
    if len(cells) == 1:
        return _columns(name, cells[0], constants, unread)
    if cells and all(
        isinstance(cell, Mapping) and cell.keys() == cells[0].keys() for cell in cells
    ):
        by_field = {field: [cell[field] for cell in cells] for field in cells[0]}
        return _columns(name, by_field, constants, unread)
    if cells and all(_is_scalar(cell) for cell in cells):
        return _columns(name, np.array([cell.item() for cell in cells]), constants, unread)
    check_width(len(cells))
    each = [_columns(f"{name}{{{n}}}", cell, {}, unread) for n, cell in enumerate(cells, 1)]
    filled = [columns for columns in each if columns]
    endings = {
        tuple(re.sub(r"\{\d+}", "", c.name[len(name) :], count=1) for c in f) for f in filled
    }
    if len(endings) != 1 or len(filled) < 2:
        return [column for columns in filled for column in columns]
    return [
        replace(alike[0], name=name + ending, parts=sum((c.parts or (c,) for c in alike), ()))
        for ending, *alike in zip(endings.pop(), *filled, strict=True)
    ]


def _is_scalar(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 1 and cell.dtype.kind in "biufU"


def _column(name: str, array: np.ndarray) -> Column:
    if array.dtype.kind in "Mm":
        return Column(name, 0, partial(_seconds, array), "stamps", "s")
    return Column(name, 0, partial(_floats, array))


def _refuse_text() -> Values:
    raise InputError(f"the values are text. Choose a column of numbers with {option('column')}.")


def _seconds(array: np.ndarray) -> Values:
    with decoding("an array of times"):
        coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM"
        return read_times({"t": array.astype("datetime64[D]") if coarse else array})


def _floats(array: np.ndarray) -> Values:
    if array.dtype.kind == "c":
        raise InputError("the values are complex. Save their real and imaginary parts apart.")
    with np.errstate(all="ignore"):
        return array.astype(np.float64)
