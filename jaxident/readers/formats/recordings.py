"""Files of typed channels: Parquet through PyArrow, TDMS through npTDMS and WAV through SciPy."""

import importlib
import io
import logging
import warnings
from typing import Any

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.formats.arrays import to_sources
from jaxident.readers.options import check_size, check_width, chosen_sheets
from jaxident.readers.source import Column, Source, StatedStep, decoding
from jaxident.readers.units import time_unit

_CUT_SHORT = "The file is cut short or damaged. What it still holds was read."


def _library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"It is a {kind} file, which needs a further library. Install that with: "
            f'pip install "jaxident[{kind.lower()}]"'
        ) from None


def read_parquet(data: bytes) -> list[Source]:
    parquet = _library("pyarrow.parquet", "Parquet")
    with decoding("a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_width(about.num_columns)
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        values = sum(group.num_rows for group in groups) * about.num_columns
        check_size(max(8 * values, sum(group.total_byte_size for group in groups)), "It unpacks to")
        flat = [field.name for field in file.schema_arrow if not field.type.num_fields]
        # As a dictionary, a long text that every row repeats is held once.
        texts = [each.path for each in file.schema if each.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read(flat)
        arrays = {n: _from_arrow(table[n]) if n in flat else None for n in file.schema_arrow.names}
    return to_sources(arrays, "Parquet")


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_date(kind):
        return column.to_numpy()
    if types.is_time(kind):
        return column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns")).to_numpy()
    if types.is_dictionary(kind):
        column = column.unify_dictionaries().combine_chunks()
        texts = ["" if text is None else str(text) for text in column.dictionary.to_pylist()]
        check_size(4 * max(map(len, texts), default=0) * len(column), "It unpacks to")
        return np.array([*texts, ""])[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
    return column.cast(pa.float64(), safe=False).to_numpy()


def read_wav(data: bytes) -> list[Source]:
    """Whole-number samples are scaled to a full range of -1 to 1, as audio programs show them."""
    from scipy.io import wavfile

    with decoding("an uncompressed WAV file"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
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


def read_tdms(data: bytes, group: str | int | None) -> list[Source]:
    """A table for each group, or several where its channels are sampled at different times."""
    nptdms, sources = _library("nptdms", "TDMS"), []
    logger = importlib.import_module("nptdms.log").log_manager
    level = logger.log_level
    logger.set_level(logging.ERROR)  # it would print what the table's warnings say
    try:
        with decoding("a TDMS file"), nptdms.TdmsFile.open(io.BytesIO(data)) as file:
            groups = {each.name: each.channels() for each in file.groups()}
            check_size(8 * sum(len(c) for each in groups.values() for c in each), "It unpacks to")
            for name in chosen_sheets(list(groups), group):
                timed: dict[StatedStep | None, list[Any]] = {}
                for channel in (channel for channel in groups[name] if len(channel)):
                    timed.setdefault(_waveform_step(channel.properties), []).append(channel)
                sources += [_tdms_table(name, *pair) for pair in timed.items()]
            cut = file.file_status.incomplete_final_segment
    finally:
        logger.set_level(level)
    for source in sources:
        source.warnings += [_CUT_SHORT] * bool(cut)
    return sources


def _waveform_step(properties: Any) -> StatedStep | None:
    if not properties.get("wf_increment", 0) > 0:
        return None
    unit = time_unit(str(properties.get("wf_xunit_string") or "s")) or ""
    start = float(properties.get("wf_start_offset", 0))
    return StatedStep(float(properties["wf_increment"]), start, unit, "the channels' wf_increment")


def _tdms_table(group: str, step: StatedStep | None, channels: list[Any]) -> Source:
    arrays = {channel.name: channel[:] for channel in channels}
    arrays = {name: a.astype(str) if a.dtype == object else a for name, a in arrays.items()}
    (source,) = to_sources(arrays, f"TDMS, group {group!r}", required=False)
    source.sheet, source.place = group, f"at a step of {step.size:g}" if step else "without a step"
    units = {channel.name: channel.properties.get("unit_string") for channel in channels}
    for column in source.columns:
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
