"""Each record of a user's data, checked and in order of time, as `Samples`. Host level."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxident.errors import InputError, unknown_name
from jaxident.model.columns import Column, Columns, Sigma, check_cells, read_columns
from jaxident.model.model import Model
from jaxident.model.replicates import restart_warning, rounding_warning
from jaxident.model.rows import filled, ignored_doses, in_order
from jaxident.model.samples import Samples
from jaxident.model.tables import (
    FileTable,
    Part,
    column_names,
    lookup,
    reading_warnings,
    split_records,
)
from jaxident.numerics.checks import is_number
from jaxident.text import counted, listing

# An input is not interpolated across a step this many times longer than those around it.
_INPUT_GAP = 4.5


class EmptyRecordError(InputError):
    """Among other records, one that has too few samples is only left out."""


class Checked(NamedTuple):
    """`labels` has one entry for each record of `samples`."""

    samples: Samples
    labels: list[str]
    warnings: list[str]


def to_samples(
    model: Model, data: Any, *, by: str | None = None, sigma: Sigma = None, unbroken: bool = False
) -> Checked:
    """Check every record, sort it by time, and lay them end to end.

    Rows without a time or an input are dropped. Where that, or a gap in the times, leaves an input
    unknown for long, a new record begins, unless they must stay `unbroken`. Among several
    records, one that is empty is left out.
    """
    parts = split_records(data, by)
    found = list(each_record(model, parts, sigma, unbroken))
    kept = [each for each in found if isinstance(each, Checked)]
    several, warnings = len(parts) > 1, []
    for part, each in zip(parts, found, strict=True):
        prefix = f"Record {part.label}: " * several
        if isinstance(each, Checked):
            warnings += [prefix + text for text in each.warnings]
        elif not (kept and isinstance(each, EmptyRecordError)):
            raise InputError(prefix + str(each))
    empty = [
        part.label for part, each in zip(parts, found, strict=True) if isinstance(each, InputError)
    ]
    if empty:
        shown = listing([*empty[:8], *[f"{len(empty) - 8:,} more"] * (len(empty) > 8)])
        warnings.insert(
            0, f"Left out {counted(len(empty), 'record')} with too few samples: {shown}."
        )
    samples = Samples.join([each.samples for each in kept])
    check_varies(model, samples.outputs)
    labels = [label for each in kept for label in each.labels]
    return Checked(samples, labels, reading_warnings(data, by) + warnings[:5])


def each_record(
    model: Model, parts: Sequence[Part], sigma: Sigma, unbroken: bool = False
) -> Iterator[Checked | InputError]:
    """Each of `parts` checked on its own, or what is wrong with it."""
    _check_sigma(model, sigma)
    sigma = {n: given for n, given in (sigma or {}).items() if n not in model.deviations.outputs}
    unbroken = unbroken or model.start_time is not None or bool(model.doses)
    source, columns = None, None
    for part in parts:
        try:
            if columns is None or part.source != source:  # a long table is read once
                columns, source = read_columns(model, part.table, sigma), part.source
            own = columns.take(part.rows)
            check_cells(model, part, own, sigma)
            samples, warnings = _record(model, part, own, unbroken)
        except InputError as error:
            yield error
            continue
        more = range(1, np.count_nonzero(samples.starts))
        yield Checked(samples, [part.label, *(f"{part.label}+{k}" for k in more)], warnings)


def check_varies(model: Model, outputs: Column) -> None:
    constant = []
    for name, values in zip(model.outputs, outputs.T, strict=True):
        if np.isnan(level := np.fmin.reduce(values)):
            raise InputError(
                f"{name} has no finite values. Leave out its column if it is not measured."
            )
        if level == np.fmax.reduce(values):
            constant.append(f"{name} is constant at {level:.12g}")
    if len(constant) == len(model.outputs) or (constant and model.is_linear):
        raise InputError(
            f"{constant[0]}, so it says nothing about the parameters. Check the column and the "
            "time range."
        )


def _record(model: Model, part: Part, own: Columns, unbroken: bool) -> tuple[Samples, list[str]]:
    warnings = ignored_doses(model, own.times, own.outputs, own.inputs)
    own = own._replace(inputs=filled(model, own.times, own.inputs))
    usable = ~(np.isnan(own.times) | np.isnan(own.inputs).any(axis=1))
    count = np.count_nonzero(usable & ~np.isnan(own.outputs).all(axis=1))
    if count < (2 if model.start_time is None else 1):
        raise EmptyRecordError(
            f"Too few samples: {count} of {len(usable)} rows have finite values of "
            f"{', '.join(('t', *model.outputs, *model.inputs))}. Give a longer record."
        )
    warnings += [
        f"There is no column {name!r}, so it counts as not measured here." for name in own.lacking
    ]
    if not usable.all() or not (own.times[1:] > own.times[:-1]).all():
        warnings += _order_warnings(model, part, own)
        own = own.take(np.flatnonzero(usable)[np.argsort(own.times[usable], kind="stable")])
    if own.times[0] == own.times[-1] and model.start_time is None:
        raise InputError(f"Every sample is at t = {own.times[0]:.12g}. Check the column of times.")
    starts = np.arange(len(own.times)) == 0
    if model.inputs:
        smooth = own.inputs[:, [name not in model.doses for name in model.inputs]]
        if (smooth[1:] != smooth[:-1])[own.times[1:] == own.times[:-1]].any():
            warnings.append(
                "Rows that share a time differ in an input, and its mean was used. If they belong "
                "to separate runs, name the column that tells them apart with by."
            )
        gaps = _gaps(own.times) if model.interpolated and np.ptp(smooth, axis=0).any() else []
        starts[gaps] = not unbroken
        if unbroken and gaps:
            warnings.append(
                f"The inputs are not sampled between t = {own.times[gaps[0] - 1]:.6g} and "
                f"{own.times[gaps[0]]:.6g}, and were interpolated. If they moved there, the fit is "
                "wrong."
            )
    rows, times, outputs, inputs = in_order(model, own.times, own.outputs, own.inputs)
    if len(rows) > len(starts):  # only a record with doses gains rows, and that is never broken
        starts, own = np.arange(len(rows)) == 0, own.take(rows)
    return Samples(times, outputs, inputs, starts, own.sigma, own.limits), warnings


def _order_warnings(model: Model, part: Part, own: Columns) -> list[str]:
    """Of times that start again or were rounded. `read` has given those of a whole file."""
    if isinstance(part.table, FileTable) and isinstance(part.rows, slice):
        return []
    names = (name for name in column_names(part.table) if name not in ("t", *model.outputs))
    shape = (np.size(lookup(part.table, "t", "the time")),)
    others = {name: np.asarray(part.table[name]) for name in names}
    others = {name: column[part.rows] for name, column in others.items() if column.shape == shape}
    signals = dict(zip(model.outputs, own.outputs.T, strict=True))
    restarts = restart_warning(own.times, others, 'by="{}"')
    return restarts + rounding_warning(own.times, signals, "evenly spaced times")


def _gaps(times: Column) -> list[int]:
    """The rows that follow a step far longer than the two before it and the two after."""
    if len(moves := np.flatnonzero(np.diff(times))) <= 2:
        return []
    steps = np.pad(np.diff(times)[moves], 2, mode="reflect")
    around = np.maximum.reduce([steps[:-4], steps[1:-3], steps[3:-1], steps[4:]])
    return (1 + moves[steps[2:-2] > _INPUT_GAP * around]).tolist()


def _check_sigma(model: Model, sigma: Sigma) -> None:
    if not isinstance(sigma, Mapping | None):
        raise InputError(
            f'sigma maps outputs to a column or a number, as in {{"x": 0.1}}, not {sigma!r:.60}.'
        )
    for name, given in (sigma or {}).items():
        if name not in model.outputs:
            raise unknown_name("output in sigma:", name, model.outputs)
        if not isinstance(given, str) and not is_number(given):
            raise InputError(
                f"sigma[{name!r}] must be a number, a column or a formula, not {str(given)[:60]}."
            )
