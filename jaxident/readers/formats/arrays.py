"""Named arrays as columns, and the npy and npz files that hold them. Nothing is unpickled."""

import contextlib
import io
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import zip_longest
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxident.errors import InputError
from jaxident.model.columns import read_times
from jaxident.readers.options import MAX_COLUMNS, Form, check_size, check_width
from jaxident.readers.source import Column, Source, Values, decoding
from jaxident.readers.text.conversion import Converter
from jaxident.readers.text.encoding import decode
from jaxident.readers.text.metadata import step_in_constants
from jaxident.readers.text.rows import Piece
from jaxident.readers.text.stamps import match_stamp
from jaxident.readers.units import is_unit, split_unit, time_rank

HEAD = 16  # cells of text that show whether they are stamps

_LABEL_FIELDS = ("label", "title", "name")

Load = Callable[[], np.ndarray]


@dataclass
class Stored:
    """An array that stays in its file until it is used. `head` loads only its first cells."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Load
    head: Load | None = None
    unit: str = ""


def read_npy(data: bytes, form: Form) -> list[Source]:
    with decoding("a NumPy array"):
        array = _stored_npy(partial(io.BytesIO, data))
    if array is None:
        raise InputError(
            "It holds pickled Python objects, which are never loaded because they can run code. "
            "Save plain arrays instead, as with numpy.savez(path, t=t, x=x)."
        )
    check_size(8 * math.prod(array.shape), "Its array is")
    return to_sources({"": array}, "npy", form)


def read_npz(members: Mapping[str, Callable[[], IO[bytes]]], form: Form) -> list[Source]:
    arrays = dict.fromkeys(name.removesuffix(".npy") for name in members)
    for name, opener in zip(arrays, members.values(), strict=True):
        with contextlib.suppress(InputError), decoding("an npz file"):
            arrays[name] = _stored_npy(opener)
    return to_sources(arrays, "npz", form)


def _stored_npy(opener: Callable[[], IO[bytes]]) -> Stored | None:
    """The array, unless it is pickled."""
    with opener() as stream:
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
    load = lambda: npy.read_array(opener(), allow_pickle=False)  # noqa: E731
    return None if dtype.hasobject else Stored(shape, dtype, load)


def to_sources(
    variables: Mapping[str, Any], kind: str, form: Form, required: bool = True
) -> list[Source]:
    """Each variable is an array, a mapping (a struct), a list (cells) or `None` (unreadable)."""
    source, walk = Source(kind, []), _Walk(form)
    for name, value in variables.items():
        source.columns += walk.columns(name, value, source.constants)
    for number, column in enumerate(source.columns, 1):
        for each in (column, *column.parts):
            each.number = number
        if "." in column.name:
            column.aliases += (column.name.rpartition(".")[2],)
        if not column.unit and is_unit(unit := split_unit(column.name)[1]):
            column.unit = unit
    source.find_step = cache(partial(step_in_constants, source.constants))
    if unread := walk.unread:
        source.notes.append(f"not read: {', '.join(unread[:8])}{', ...' * (len(unread) > 8)}")
    if required and unread and not source.filled:
        raise InputError(
            f"It holds no numbers that can be read as signals ({source.notes[0]}). Save vectors "
            f"or matrices of numbers, with at most {MAX_COLUMNS:,} signals: tables, pickled "
            "objects and arrays with more than two dimensions are not read."
        )
    return [source]


class _Walk:
    """Finds the columns in a file's variables. The limit on size counts only what is loaded."""

    def __init__(self, form: Form) -> None:
        self.unread: list[str] = []
        self._form, self._loaded, self._width = form, 0, 0

    def columns(self, name: str, value: Any, constants: dict[str, float]) -> list[Column]:
        if isinstance(value, np.ndarray):
            value = Stored(value.shape, value.dtype, partial(np.asarray, value))
        if isinstance(value, Stored):
            return self._array(name, value, cache(partial(self._load, value)), constants)
        if isinstance(value, list):
            return self._cells(name, value, constants)
        if not isinstance(value, Mapping):
            self.unread.append(name)
            return []
        if signals := self._labelled_signals(name, value):
            return signals
        fields = ((_field(name, field), each) for field, each in value.items())
        columns = [column for pair in fields for column in self.columns(*pair, constants)]
        label = next((_text(value[key]) for key in _LABEL_FIELDS if key in value), "")
        for column in columns if label and len(columns) == 1 else ():
            column.aliases += (label,)
        return columns

    def _load(self, array: Stored) -> np.ndarray:
        size = math.prod(array.shape) * max(array.dtype.itemsize, 8)
        check_size(self._loaded + size, "it unpacks to")
        self._loaded += size
        with decoding("an array", subject="it"):
            return array.load().reshape(array.shape)

    def _array(
        self, name: str, array: Stored, load: Load, constants: dict[str, float]
    ) -> list[Column]:
        columns = []
        for field in array.dtype.names or ():
            dtype, part = array.dtype[field], lambda field=field: load()[field]
            stored = Stored(array.shape + dtype.shape, dtype.base, part)
            columns += self._array(_field(name, field), stored, part, constants)
        if array.dtype.names:
            return columns
        shape, kind = [size for size in array.shape if size != 1], array.dtype.kind
        if all(shape) and len(shape) == 1 and kind in "USO":
            return [self._text_column(name, shape[0], load, array.head or load)]
        self._width += (width := min(shape) if len(shape) == 2 else 0)
        wide = width and self._width > MAX_COLUMNS
        if kind not in "biufcMm" or len(shape) > 2 or not all(shape) or wide:
            self._width -= width
            self.unread.append(name or "the array")
            return []
        if not shape:
            with contextlib.suppress(InputError):
                constants |= {name: float(load().item())} if kind in "biuf" else {}
            return []

        def signal(number: int) -> Values:
            matrix = np.atleast_2d(np.squeeze(load()))
            values = (matrix if matrix.shape[0] < matrix.shape[1] else matrix.T)[number]
            return _seconds(values) if kind in "Mm" else _floats(values)

        names = [name and f"{name}[{n + 1}]" for n in range(width)] or [name]
        content, unit = ("stamps", "s") if kind in "Mm" else ("numbers", array.unit)
        return [
            Column(each, 0, partial(signal, n), content, unit, length=max(shape))
            for n, each in enumerate(names)
        ]

    def _text_column(self, name: str, length: int, load: Load, head: Load) -> Column:
        """Text is read as it would be in a CSV file."""

        @cache
        def converter() -> Converter:
            piece = Piece(np.arange(1, length + 1), [_strings(load())])
            return Converter([piece], self._form, "", None)

        column = Column(name, 0, lambda: converter().numbers(0), "text", length=length)
        column.cells = lambda: converter().cells(0)
        column.find_sides = lambda: converter().sides(0)
        with contextlib.suppress(InputError), decoding("text"):
            if match_stamp(next(filter(None, _strings(head().ravel()[:HEAD])), "")):
                column.set_stamps(lambda: converter().stamps([0]))
        return column

    def _labelled_signals(self, name: str, fields: Mapping[str, Any]) -> list[Column]:
        """A struct of `values` and a `label`, as Simulink saves, holds signals and not records."""
        label = next((fields[key] for key in _LABEL_FIELDS if key in fields), None)
        values, timed = fields.get("values"), any(time_rank(field) is not None for field in fields)
        if not isinstance(values, list) or len(values) < 2 or timed or not isinstance(label, list):
            return []
        columns = []
        for number, (value, text) in enumerate(zip_longest(values, label), 1):
            place = f"{name}.values{{{number}}}"
            for column in self.columns(place, value, {}):
                ending = column.name.removeprefix(place)
                column.aliases = (column.name, f"values{{{number}}}{ending}", f"values{ending}")
                column.name = _text(text) + ending if _text(text) else column.name
                columns.append(column)
        return columns

    def _cells(self, name: str, cells: list[Any], constants: dict[str, float]) -> list[Column]:
        """Cells that are alike are records of the same signals, or single samples of them."""
        if len(cells) == 1:
            return self.columns(name, cells[0], constants)
        if cells and all(
            isinstance(cell, Mapping) and cell.keys() == cells[0].keys() for cell in cells
        ):
            by_field = {field: [cell[field] for cell in cells] for field in cells[0]}
            return self.columns(name, by_field, constants)
        if cells and all(_is_scalar(cell) for cell in cells):
            return self.columns(name, np.array([cell.item() for cell in cells]), constants)
        check_width(len(cells))
        each = [self.columns(f"{name}{{{n}}}", cell, {}) for n, cell in enumerate(cells, 1)]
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


def _field(name: str, field: str) -> str:
    return f"{name}.{field}" if name else field


def _strings(array: np.ndarray) -> list[str]:
    cells = array.ravel().tolist()
    return [(decode(cell) if isinstance(cell, bytes) else str(cell)).strip() for cell in cells]


def _text(value: Any) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size == 1
    return value.item().strip() if is_text else ""


def _is_scalar(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 1 and cell.dtype.kind in "biufU"


def _seconds(array: np.ndarray) -> Values:
    with decoding("an array of times", subject="it"):
        coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM"
        return read_times({"t": array.astype("datetime64[D]") if coarse else array})


def _floats(array: np.ndarray) -> Values:
    if array.dtype.kind == "c":
        raise InputError("the values are complex. Save their real and imaginary parts apart.")
    with np.errstate(all="ignore"):
        return array.astype(np.float64)
