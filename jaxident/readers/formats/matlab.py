"""MATLAB files of versions 4 to 7, through SciPy."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np

from jaxident.readers.formats.arrays import to_sources
from jaxident.readers.options import Form, check_depth, check_size
from jaxident.readers.source import Source, caught_warnings, decoding

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CONTAINERS, _NUMERIC = (1, 2, 3), range(6, 16)


def read_matlab(data: bytes, form: Form) -> list[Source]:
    from scipy.io import loadmat

    with decoding("a MATLAB file"), caught_warnings():
        if order := {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER]):
            _check_elements(memoryview(data)[_HEADER:], order, 0)
        variables = loadmat(io.BytesIO(data))
        tree = {name: _plain(each) for name, each in variables.items() if name[:2] != "__"}
    return to_sources(tree, "MATLAB", form)


def _plain(value: Any) -> Any:
    """SciPy's cells as lists and its structs as mappings, in MATLAB's order."""
    if type(value) is not np.ndarray:
        return None  # sparse matrices, tables and other objects
    items = value.ravel(order="F")
    if value.dtype.names:
        return [{name: _plain(item[name]) for name in value.dtype.names} for item in items]
    return [_plain(item) for item in items] if value.dtype == object else value


def _check_elements(data: memoryview, order: str, depth: int) -> list[tuple[int, memoryview]]:
    """Walk the tags of a version 5 file, since SciPy trusts them and crashes on a wrong one."""
    check_depth(depth)
    elements, at, unpacked = [], 0, 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start = at + 8
        if kind >> 16:  # a small element has its data inside the tag
            kind, size, start = kind & 0xFFFF, kind >> 16, at + 4
        content = data[start : start + size]
        if len(content) < size or (start < at + 8 and size > 4):
            raise ValueError("a variable is cut short")
        if kind == _COMPRESSED and not depth:
            stated = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
            check_size(unpacked := unpacked + stated, "It unpacks to")
            inflated = zlib.decompressobj().decompress(content, stated + 8)
            _check_elements(memoryview(inflated), order, 1)
        elif kind == _MATRIX and size:
            _check_matrix(_check_elements(content, order, depth + 1), order)
        elif kind not in _DATA_TYPES and kind != _MATRIX:
            raise ValueError(f"unknown data type {kind}")
        elements.append((kind, content))
        at = start + size + (0 if kind == _COMPRESSED else -(start + size - at) % 8)
    return elements


def _check_matrix(elements: list[tuple[int, memoryview]], order: str) -> None:
    flags = struct.unpack_from(f"{order}II", elements[0][1])[0]
    group, kinds = flags & 0xFF, [kind for kind, _ in elements]
    if group > _NUMERIC[-1]:
        return
    count = math.prod(np.frombuffer(elements[1][1], f"{order}i4").tolist())
    if group in _CONTAINERS:
        check_size(8 * count, "It unpacks to")
        sound = kinds.count(_MATRIX) >= count or (group != 1 and count == 1)
    else:
        parts = (3 if group == 5 else 1) + bool(flags & 0x800)  # sparse, complex
        sound = len(kinds) == 3 + parts and _MATRIX not in kinds
    if not sound or len(elements[0][1]) != 8 or len(elements[1][1]) < 8:
        raise ValueError("a variable does not hold what it declares")
