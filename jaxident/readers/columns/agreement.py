"""Whether two sources of time agree, and what the finer of them makes of the coarser."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.readers.source import Column, StatedStep, Values
from jaxident.readers.units import SECONDS

Groups = NDArray[np.intp] | None  # each row's record

_DRIFT = 0.01  # of the time elapsed, between two clocks
_NOMINAL = 0.05  # of a step, between a stated rate and the real one
_LATENCY = 1.0  # seconds by which a computer may stamp a sample late
_HOUR, _DAY = SECONDS["h"], SECONDS["d"]
_UNITS = (*SECONDS.values(), 7 * _DAY, SECONDS["yr"] / 12)  # that an unlabelled time may have


class Agreement(NamedTuple):
    """`finer` replaces the leading column's values, in its unit, where those were rounded."""

    finer: Values | None = None
    decimated: bool = False


def rows_by_record(groups: Groups, *columns: Column) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The rows with values, record by record, and which of them follow one of the same record."""
    rows = np.flatnonzero(np.logical_and.reduce([np.isfinite(c.values) for c in columns]))
    if groups is None or len(groups) != len(columns[0].values):
        return rows, np.ones(max(len(rows) - 1, 0), bool)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return rows, np.diff(groups[rows]) == 0


def with_stamps(lead: Column, other: Column, unit: str, groups: Groups) -> Agreement | None:
    """One of the two holds stamps, and the other numbers in `unit`, if that is known."""
    numbers, stamps = (other, lead) if lead.content == "stamps" else (lead, other)
    rows, within = rows_by_record(groups, numbers, stamps)
    counted, stamped = numbers.values[rows], stamps.values[rows]
    within &= _runs_on(counted)
    spans = [abs(np.diff(each)[within].sum()) for each in (counted, stamped)]
    if not all(spans):
        return None if spans[1] else Agreement()
    nearest = min(_UNITS, key=lambda size: abs(np.log(size * spans[0] / spans[1])))
    scale = SECONDS.get(unit, nearest)
    ticks = {numbers: scale * _tick(counted), stamps: _tick(stamped, _DAY, 60)}
    slack = sum(ticks.values()) + min(_LATENCY, spans[1] / 10)
    offsets = _since_start(stamped - scale * counted, within)
    jumps = np.abs(np.diff(offsets))[within]
    if (
        (np.abs(offsets) > slack + _DRIFT * np.abs(_since_start(stamped, within))).any()
        or (jumps > slack + _DRIFT * np.abs(np.diff(stamped))[within]).any()
        # Summer time hides within the tick of a column of whole hours.
        or (ticks[numbers] == _HOUR and (np.abs(jumps - _HOUR) < 60).any())
    ):
        return None
    # Stamps may be late, so they improve only on numbers that are plainly their rounding.
    spread = np.ptp(offsets)
    rounded = lead is stamps or _NOMINAL * spans[1] / within.sum() < spread <= ticks[lead]
    if not rounded or ticks[other] >= min(ticks[lead], spread):
        return Agreement()
    return Agreement(_moved(lead, rows, -offsets if lead is stamps else offsets / scale))


def with_step(lead: Column, unit: str, step: StatedStep, groups: Groups) -> Agreement | None:
    """A column may have gaps and replicates, so its mean, usual or least step may be the one."""
    rows, within = rows_by_record(groups, lead)
    times = lead.values[rows]
    within &= _runs_on(times)
    steps = np.abs(np.diff(times))[within]
    if not steps.any():
        return Agreement()
    if unit:
        scales = [1 / SECONDS[unit]] + [1.0] * (not step.unit)
    else:
        scales = [1.0, *(1 / size for size in SECONDS.values())]
    tick, usual = _tick(times), np.median(steps[steps > 0])
    found = np.array([steps.mean(), usual, steps[steps > 0].min()])
    for size in step.size * np.array(scales):
        offsets = _since_start(size * np.arange(len(rows)) - times, within)
        # Rounding makes a step that is no whole number of ticks now longer and now shorter.
        rounded = (
            tick and np.ptp(steps) > tick / 2 and abs(math.remainder(size, tick)) > 1e-9 * size
        )
        if rounded and _NOMINAL * size < np.ptp(offsets) <= tick * (1 + 1e-9):
            return Agreement(_moved(lead, rows, offsets))
        if (np.abs(found - size) < _NOMINAL * size).any():
            return Agreement()
    ratio = usual / (step.size * scales[0])
    whole = ratio > 1 and abs(ratio - np.round(ratio)) < _NOMINAL
    return Agreement(decimated=True) if whole else None


def is_even(column: Column, groups: Groups) -> bool:
    """Whether most of its steps are the same, as a clock's are and a signal's are not."""
    rows, within = rows_by_record(groups, column)
    steps = np.diff(column.values[rows])[within]
    return bool(np.mean(np.isclose(steps, np.median(steps), rtol=_NOMINAL, atol=0)) > 0.5)


def _runs_on(times: Values) -> NDArray[np.bool_]:
    """False where a clock starts again. Some programs write the newest row first."""
    steps = np.diff(times)
    return steps <= 0 if np.sign(steps).sum() < 0 else steps >= 0


def _since_start(values: Values, within: NDArray[np.bool_]) -> Values:
    """Each value less the first of its stretch."""
    firsts = np.maximum.accumulate(np.where(np.r_[False, within], 0, np.arange(len(values))))
    return values - values[firsts]


def _tick(times: Values, *coarser: float) -> float:
    """The size of the last digit that the times show."""
    times = times[:10_000] - times[0]
    for size in (*coarser, *10.0 ** -np.arange(13)):
        slack = 1e-3 * min(1, np.ptp(times) / size)
        if (np.abs(times / size - np.round(times / size)) <= slack).all():
            return float(size)
    return 0.0


def _moved(lead: Column, rows: NDArray[np.intp], offsets: Values) -> Values | None:
    if lead.parts or not offsets.any():
        return None
    values = lead.values.copy()
    values[rows] += offsets
    return values
