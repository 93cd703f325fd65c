"""Files of typed channels: Parquet through PyArrow, TDMS through npTDMS and WAV through SciPy."""

import importlib
import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.formats.arrays import HEAD, Stored, to_sources
from jaxident.readers.options import Form, check_size, check_width, chosen_sheets
from jaxident.readers.source import Column, Source, StatedStep, caught_warnings, decoding
from jaxident.readers.units import time_rank, time_unit

_CUT_SHORT = "The file is cut short or damaged. What it still holds was read."


def _library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"It is a {kind} file, which needs a further library. Install that with: "
            f'pip install "jaxident[{kind.lower()}]"'
        ) from None


def read_parquet(data: bytes, form: Form) -> list[Source]:
    parquet = _library("pyarrow.parquet", "Parquet")

    def load(name: str) -> np.ndarray:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = sum(group.column(paths[name]).total_uncompressed_size for group in groups)
        check_size(size, "it unpacks to")
        return _from_arrow(file.read([name])[0].combine_chunks())

    def head(name: str) -> np.ndarray:
        return _from_arrow(next(file.iter_batches(HEAD, columns=[name]))[0])

    with decoding("a Parquet file"):
        schema = parquet.ParquetFile(io.BytesIO(data)).schema
        paths = {each.path: index for index, each in enumerate(schema)}
        # As a dictionary, a long text that every row repeats is held once.
        texts = [each.path for each in schema if each.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)
        shape, arrays = (file.metadata.num_rows,), {}
        for name, kind in zip(file.schema_arrow.names, file.schema_arrow.types, strict=True):
            stored = Stored(shape, _numpy_type(kind), partial(load, name), partial(head, name))
            arrays[name] = stored if name in paths else None
        # pandas stores an evenly spaced index as a range, and not as a column.
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] is not None:
                span = range(index["start"], index["stop"], index["step"])
                stored = Stored(shape, np.dtype(int), partial(np.array, span))
                arrays.setdefault(str(index["name"]), stored if len(span) == shape[0] else None)
    return to_sources(arrays, "Parquet", form)


def _numpy_type(kind: Any) -> np.dtype:
    from pyarrow import types

    if types.is_temporal(kind):
        return np.dtype("m8[ns]")
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return np.dtype(float if any(test(kind) for test in numeric) else object)


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_time(kind):
        column = column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if types.is_temporal(kind):
        return column.to_numpy(zero_copy_only=False)
    if _numpy_type(kind) == np.float64:
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if not types.is_dictionary(kind):
        return np.array(["" if cell is None else cell for cell in column.to_pylist()], object)
    codes = column.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    return np.append(_from_arrow(column.dictionary).astype(object), "")[codes]


def read_wav(data: bytes) -> list[Source]:
    """Whole-number samples are scaled to a full range of -1 to 1, as audio programs show them."""
    from scipy.io import wavfile

    with decoding("an uncompressed WAV file"), caught_warnings() as caught:
        rate, samples = wavfile.read(io.BytesIO(data))
        check_size(8 * samples.size, "It unpacks to")
        step = StatedStep(1 / rate, 0.0, "s", "the sample rate")
        channels = samples.reshape(len(samples), -1).T
    check_width(len(channels))
    source = Source("WAV", [], find_step=lambda: step)
    middle, half = 0.0, 1.0
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.itemsize - 1)
        middle = half * (samples.dtype.kind == "u")
        source.notes.append("samples are scaled to a full range of -1 to 1")
    for number, channel in enumerate(channels, 1):
        source.columns.append(Column("", number, lambda c=channel: (c - np.float64(middle)) / half))
    source.warnings += [_CUT_SHORT] * any("EOF" in str(each.message) for each in caught)
    return [source]


def read_tdms(data: bytes, form: Form) -> list[Source]:
    """A table for each group, or several where its channels are sampled at different times."""
    nptdms, sources = _library("nptdms", "TDMS"), []
    with decoding("a TDMS file"), _quiet_tdms():
        file = nptdms.TdmsFile.open(io.BytesIO(data))
        groups = {each.name: each.channels() for each in file.groups()}
        for name in chosen_sheets(list(groups), form.sheet):
            steps = {c: _waveform_step(c.properties) for c in groups[name] if len(c)}
            # A channel of times has no step of its own, and may serve any of the tables.
            times = {c for c, step in steps.items() if not (step and step.sure) and _is_time(c)}
            for step in dict.fromkeys(steps[c] for c in steps if c not in times) or [None]:
                channels = [c for c in steps if steps[c] == step or c in times]
                sources.append(_tdms_table(name, step, channels, form))
        cut = file.file_status.incomplete_final_segment
    for source in sources:
        source.warnings += [_CUT_SHORT] * bool(cut)
    return sources


@contextmanager
def _quiet_tdms() -> Iterator[None]:
    """The library would print what the table's warnings say."""
    logger = importlib.import_module("nptdms.log").log_manager
    with caught_warnings():  # whose lock guards the level too
        level = logger.log_level
        logger.set_level(logging.ERROR)
        try:
            yield
        finally:
            logger.set_level(level)


def _is_time(channel: Any) -> bool:
    return channel.dtype.kind == "M" or time_rank(channel.name) is not None


def _waveform_step(properties: Any) -> StatedStep | None:
    if not (size := float(properties.get("wf_increment", 0))) > 0:
        return None
    unit = time_unit(str(properties.get("wf_xunit_string") or "s")) or ""
    start = float(properties.get("wf_start_offset", 0))
    # LabVIEW writes 1 for a waveform that was given no timing.
    return StatedStep(size, start, unit, "the channels' wf_increment", sure=size != 1)


def _tdms_table(group: str, step: StatedStep | None, channels: list[Any], form: Form) -> Source:
    def load(channel: Any, rows: int | None) -> np.ndarray:
        with _quiet_tdms():
            return channel[:rows]

    arrays = {
        c.name: Stored((len(c),), c.dtype, partial(load, c, None), partial(load, c, HEAD))
        for c in channels
    }
    (source,) = to_sources(arrays, f"TDMS, group {group!r}", form, required=False)
    source.sheet, source.place = group, f"at a step of {step.size:g}" if step else "without a step"
    units = {channel.name: channel.properties.get("unit_string") for channel in channels}
    for column in (each for each in source.columns if each.content != "stamps"):
        column.unit = str(units.get(column.name) or column.unit)
    if step:
        source.find_step = lambda: step
        starts = [
            c.properties["wf_start_time"] for c in channels if "wf_start_time" in c.properties
        ]
        if starts and (lag := (max(starts) - min(starts)) / np.timedelta64(1, "s")) > step.size:
            source.warnings.append(
                f"The channels began up to {lag:.3g} s apart, but are read as if at the same time."
            )
    return source
