"""MATLAB files: versions 4 to 7 through SciPy, and version 7.3 (HDF5) through h5py."""

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.formats.arrays import to_sources
from jaxident.readers.options import MAX_DEPTH, check_size
from jaxident.readers.source import Source, decoding

_KIND = "a MATLAB file"
_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CONTAINERS, _NUMERIC = (1, 2, 3), range(6, 16)
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_matlab(data: bytes) -> list[Source]:
    from scipy.io import loadmat

    with decoding(_KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if order := {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER]):
            _check_elements(memoryview(data)[_HEADER:], order, 0)
        variables = loadmat(io.BytesIO(data))
        tree = {name: _plain(each) for name, each in variables.items() if name[:2] != "__"}
    return to_sources(tree, "MATLAB")


def read_hdf5(data: bytes) -> list[Source]:
    import h5py

    with decoding(_KIND), h5py.File(io.BytesIO(data), "r") as file:
        tree = _Hdf5(file).read(file, 0)
    return to_sources(tree, "MATLAB 7.3" if data.startswith(b"MATLAB") else "HDF5")


def _plain(value: Any) -> Any:
    """SciPy's cells as lists and its structs as mappings, in MATLAB's order."""
    if type(value) is not np.ndarray:
        return None  # sparse matrices, tables and other objects
    items = value.ravel(order="F")
    if value.dtype.names:
        return [{name: _plain(item[name]) for name in value.dtype.names} for item in items]
    return [_plain(item) for item in items] if value.dtype == object else value


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"Its cells and structs are nested more than {MAX_DEPTH} deep. Save the signals as "
            "variables of their own."
        )


def _check_elements(data: memoryview, order: str, depth: int) -> list[tuple[int, memoryview]]:
    """Walk the tags of a version 5 file, since SciPy trusts them and crashes on a wrong one."""
    _check_depth(depth)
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


class _Hdf5:
    """Links and storage outside the file are not followed."""

    def __init__(self, file: Any) -> None:
        self._file, self._size = file, 0

    def read(self, node: Any, depth: int) -> Any:
        import h5py

        _check_depth(depth)
        self._size += 2**14  # so that references in a circle soon reach the limit
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if not kind.startswith((*_NUMERIC_CLASSES, "cell", "struct", "char")):
            return None
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return None
            hard = (
                n for n in map(str, node) if isinstance(node.get(n, getlink=True), h5py.HardLink)
            )
            return {name: self.read(node[name], depth + 1) for name in hard if name[0] != "#"}
        if node.external or node.is_virtual or node.attrs.get("MATLAB_empty") or not node.size:
            return None
        self._size += node.size * max(node.dtype.itemsize, 8)
        check_size(self._size, "It unpacks to")
        if h5py.check_ref_dtype(node.dtype):
            return [self.read(self._file[each], depth + 1) for each in np.ravel(node[()])]
        if node.dtype.hasobject:
            return None
        array = np.asarray(node[()])
        if kind == "char":
            return np.array(array.astype("<u2").tobytes().decode("utf-16-le", "replace"))
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T if "MATLAB_class" in node.attrs else array
