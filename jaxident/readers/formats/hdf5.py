"""HDF5 through h5py, with what MATLAB 7.3 and netCDF-4 add to it."""

import io
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxident.readers.formats.arrays import HEAD, Stored, to_sources
from jaxident.readers.options import Form, check_depth, check_size
from jaxident.readers.source import Source, decoding
from jaxident.readers.text.encoding import decode

_CLASSES = ("double", "single", "logical", "int", "uint", "cell", "struct", "char")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_DEFAULT_FILL = 9.969209968386869e36  # netCDF's, for floats that were never written


def read_hdf5(data: bytes, form: Form) -> list[Source]:
    import h5py

    with decoding("an HDF5 file"), h5py.File(io.BytesIO(data), "r") as file:
        tree = _Tree(data).read(file, 0)
    return to_sources(tree, "MATLAB 7.3" if data.startswith(b"MATLAB") else "HDF5", form)


class _Tree:
    """Links and storage outside the file are not followed."""

    def __init__(self, data: bytes) -> None:
        self._data, self._size = data, 0

    def read(self, node: Any, depth: int) -> Any:
        import h5py

        check_depth(depth)
        self._size += 2**14  # so that references in a circle soon reach the limit
        check_size(self._size, "It unpacks to")
        kind = _attribute(node, "MATLAB_class")
        if (kind and not kind.startswith(_CLASSES)) or "MATLAB_sparse" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            hard = (
                n for n in map(str, node) if isinstance(node.get(n, getlink=True), h5py.HardLink)
            )
            return {name: self.read(node[name], depth + 1) for name in hard if name[0] != "#"}
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or not node.size:
            return None
        if node.attrs.get("MATLAB_empty") or _attribute(node, "NAME").startswith(_BARE_DIMENSION):
            return None
        if kind == "char" or h5py.check_ref_dtype(node.dtype):
            check_size(8 * node.size, "It unpacks to")
            if kind == "char":
                return np.array(node[()].astype("<u2").tobytes().decode("utf-16-le", "replace"))
            return [self.read(node.file[each], depth + 1) for each in np.ravel(node[()])]
        if node.dtype == object and not h5py.check_string_dtype(node.dtype):
            return None
        if node.size == 1 and node.dtype.kind in "biuf":
            return _values(node, ())
        shape = node.shape[::-1] if kind else node.shape
        dtype = np.dtype(complex) if node.dtype.names == ("real", "imag") else node.dtype
        load, head = (partial(self._load, node.ref, rows) for rows in ((), slice(HEAD)))
        return Stored(shape, dtype, load, head, _attribute(node, "units").partition(" since ")[0])

    def _load(self, reference: Any, rows: Any) -> np.ndarray:
        import h5py

        with h5py.File(io.BytesIO(self._data), "r") as file:
            return _values(file[reference], rows)


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return decode(value) if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _values(node: Any, rows: Any) -> np.ndarray:
    array = np.asarray(node[rows])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    if "MATLAB_class" in node.attrs:
        return array.T
    return _unpacked(array, node.attrs) if array.dtype.kind in "iuf" else array


def _unpacked(packed: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """netCDF's attribute conventions: missing values are marked before the rest are scaled."""

    def numbers(name: str, *default: float) -> np.ndarray:
        found = np.ravel(attributes.get(name, default))
        return found if found.dtype.kind in "iuf" else np.array(default)

    marks = np.r_[numbers("_FillValue", _DEFAULT_FILL), numbers("missing_value")]
    missing = np.isin(packed, marks.astype(packed.dtype) if packed.dtype.kind == "f" else marks)
    if packed.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        packed = packed.astype(f"u{packed.itemsize}")
    else:
        low, high = numbers("valid_range", -np.inf, np.inf)
        missing |= (packed < numbers("valid_min", low)[0]) | (
            packed > numbers("valid_max", high)[0]
        )
    scale, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
    return np.where(missing, np.nan, packed.astype(np.float64) * scale + offset)
