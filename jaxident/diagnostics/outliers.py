"""Gross outliers: samples that leave the others abruptly, and that the model cannot explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.diagnostics.unequal import Vector, unequal_noise

Series = Float[np.ndarray, "samples outputs"]
Mask = Bool[np.ndarray, "samples outputs"]

# A spike begins with a jump of so many standard deviations of the steps between samples: in data,
# where a false alarm costs a fit, and in residuals. It is also `_ABRUPT` times the smaller steps
# around it, as no transient is that the samples resolve.
_JUMP, _JUMP_IN_RESIDUALS, _ABRUPT = 7.0, 3.5, 6
_FEWEST_SLOPED, _LONGEST_SLOPED = 30, 8  # samples to find slopes in, and to follow them over
_AROUND = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_SHORT_RUN, _LONGEST_RUN, _RUN_SHARE = 3, 100, 0.1  # samples, samples, and of the record
_FEWEST = 8  # samples, below which nothing stands out
_SHORT = 200  # samples, beyond which an outlier that matters is a spike
_ALONE = 3  # times its neighbours' residuals
_LEAST_SUSPECTED = 3.3  # standard deviations: each suspect costs a fit
_TESTED = 1024  # steps, enough for their usual size
# Standard deviations. Gaussian noise passes the first once in 500 million samples. If more
# residuals lie between the two than beyond, the noise merely has heavy tails.
_GROSS, _TAIL = 6.0, 4.0
_RARE = 4.5  # and on a short record, a quantile of Student's t that is about as rare as this
_FADING = 0.1, 0.8  # what is left of a transient after one sample
_FAINT = 2.5  # standard deviations of the steps between residuals
_EVENT, _FLANK = 8, 6  # standard deviations, and the samples over which one may rise or fall
_MEDIAN_SIZE = 0.6745  # of a normal variable, in standard deviations


class Event(NamedTuple):
    """The sample `at` which residuals peak, and whether that `lasts` into a neighbour."""

    at: int
    lasts: bool


def spikes(series: Series, starts: Bool[np.ndarray, " samples"], *, residual: bool = False) -> Mask:
    """Short runs that jump away and jump back, or that do so at a record's end. NaN is missing."""
    found = np.zeros(series.shape, bool)
    for values, marks in zip(series.T, found.T, strict=True):
        missing, firsts = np.isnan(values), np.flatnonzero(starts)
        rows = np.flatnonzero(~missing) if missing.any() else None
        if rows is not None:
            values, firsts = values[rows], np.searchsorted(rows, firsts)
        if len(values) < _FEWEST:
            continue
        steps = values[1:] - values[:-1]
        jumps = _jumps(steps, steps, _JUMP_IN_RESIDUALS if residual else _JUMP)
        runs = _runs(values, jumps, firsts, _LONGEST_RUN)
        if not residual and len(values) >= _FEWEST_SLOPED:  # a slope can hide a jump
            padded = np.concatenate([steps[2:4], steps, steps[-4:-2]])
            before, after = padded[:-4], padded[4:]
            excess = steps - steps.clip(np.minimum(before, after), np.maximum(before, after))
            if len(jumps := _jumps(excess, steps - before, _JUMP)):
                runs += _runs(np.append(0, np.cumsum(excess)), jumps, firsts, _LONGEST_SLOPED)
        for run in runs:
            marks[run if rows is None else rows[run]] = True
    return found


def suspects(residuals: Series, starts: Bool[np.ndarray, " samples"]) -> Mask:
    """Spikes and, as a short record may show none, the largest residual if it stands alone.

    That one must lie inside its record: at an end, it could be a transient that the model lacks.
    """
    found = spikes(residuals, starts, residual=True)
    for values, marks, rows in _short(residuals, found):
        at = int(np.abs(values).argmax())
        if 0 < at < len(rows) - 1 and not starts[rows[at - 1] + 1 : rows[at + 1] + 1].any():
            marks[rows[at]] |= (
                _ALONE * (values[[at - 1, at + 1]] * values[at]).max() < values[at] ** 2
            )
    return found


def turning_points(outputs: Series, starts: Bool[np.ndarray, " samples"]) -> Iterator[Mask]:
    """Ever more samples of a short record, each time adding the sharpest turn against the trend."""
    found, records = np.zeros(outputs.shape, bool), np.cumsum(starts)
    while True:
        turns = np.zeros(outputs.shape)
        for values, sizes, rows in _short(np.where(found, np.nan, outputs), turns):
            steps = np.where(np.diff(records[rows]), 0, np.diff(values))
            steps /= np.ptp(values) or 1
            before, after = np.append(-steps[0], steps), np.append(steps, -steps[-1])
            turn = np.minimum(np.abs(before), np.abs(after)) * (before * after < 0)
            turn[[0, -1]] *= (turn[[1, -2]] > 0) & (turn[[2, -3]] < turn[[0, -1]] / _ALONE)
            sizes[rows] = turn
        if not turns.any():
            return
        found = found | (turns == turns.max())
        yield found


def _short(series: Series, out: np.ndarray) -> Iterator[tuple[Vector, np.ndarray, np.ndarray]]:
    """For each output of a short record: its values, its column of `out`, and their rows."""
    for values, column in zip(series.T, out.T, strict=True) if len(series) <= _SHORT else ():
        if len(rows := np.flatnonzero(~np.isnan(values))) >= _FEWEST - 2:
            yield values[rows], column, rows


def gross(residuals: Series, fitted: Series, suspects: Mask, unknowns: float, left: bool) -> Mask:
    """Those of the `suspects` that are far beyond the noise of the other samples near them.

    If they were `left` out of the fit, their residuals are errors of prediction, and the limit
    rises as Student's t does on a short record. If not they pulled the fit, and it falls.
    """
    found = suspects.copy()
    for column in np.flatnonzero(suspects.any(axis=0)):
        values, curve, at = residuals[:, column], fitted[:, column], suspects[:, column]
        others = np.flatnonzero(~at & ~np.isnan(values))
        freedom = max(len(others) * (1 - unknowns / np.count_nonzero(~np.isnan(residuals))), 1)
        squares = values[others] ** 2 * len(others) / freedom
        shape = np.ones(len(values))
        if left:
            shape = unequal_noise(values[others], curve[others]).variances(np.nan_to_num(curve))
        near = np.searchsorted(others, np.flatnonzero(at))[:, None] + np.arange(-4, 4)
        variance = np.maximum(
            np.maximum(squares.mean(), shape[at] * (squares / shape[others]).mean()),
            squares[np.clip(near, 0, len(others) - 1)].mean(axis=1) / 2,
        )
        sizes = np.abs(values[at]) / np.sqrt(variance + 1e-300)
        limit = max(_GROSS, np.sqrt(freedom * np.expm1(_RARE**2 / freedom)))
        limit = limit if left else max(_GROSS / (1 + 8 / freedom), _LEAST_SUSPECTED)
        tail = (
            squares
            > (_TAIL / _MEDIAN_SIZE) ** 2 * np.median(squares / shape[others]) * shape[others]
        ).sum()
        if tail > max(2, (sizes > limit).sum(), 1e-3 * len(others)):
            limit = max(limit, np.sqrt(freedom))  # where one sample doubles the variance
        found[at, column] = ~(sizes <= limit)
    return found


def transients(residuals: Series, aside: Mask) -> Mask:
    """The runs `aside` that fade into the samples before or after them, as no bad sample does."""
    found = np.zeros(aside.shape, bool)
    for column in np.flatnonzero(aside.any(axis=0)):
        rows = np.flatnonzero(aside[:, column] | ~np.isnan(residuals[:, column]))
        values, at = residuals[rows, column], aside[rows, column]
        faint = _FAINT * np.median(np.abs(np.diff(values[~at]))) / _MEDIAN_SIZE
        for first, end in np.flatnonzero(np.diff(at, prepend=False, append=False)).reshape(-1, 2):
            run, before = values[first:end], slice(max(first - 5, 0), first)
            sides = (run, slice(end, end + 5), 1), (run[::-1], before, -1)
            found[rows[first:end], column] = any(
                _fades(own, values[side][~at[side]][::way], faint) for own, side, way in sides
            )
    return found


def brief_event(residuals: Vector) -> Event | None:
    """The largest residual, if it is far beyond those on either side of its own flanks."""
    at = int(np.abs(residuals).argmax())
    peak, floor = residuals[at], residuals @ residuals / len(residuals) / 4
    before = residuals[max(at - 6 * _FLANK, 0) : max(at - _FLANK, 0)]
    around = np.concatenate([before, residuals[at + _FLANK : at + 6 * _FLANK]])
    if len(around) < 5 * _FLANK:
        return None
    deviation = max(around @ around / len(around), floor) ** 0.5
    if abs(peak) <= _EVENT * deviation:
        return None
    near = residuals[max(at - 1, 0) : at + 2] * np.sign(peak)
    return Event(at, bool((near > _GROSS * deviation).sum() > 1))


@np.errstate(all="ignore")
def _fades(run: Vector, after: Vector, faint: float) -> bool:
    if len(after) < 3:
        return False
    values = np.append(run, after[0]) - np.median(after[1:])
    left = values[1:] / values[:-1]
    fading = (_FADING[0] < left) & (left < _FADING[1]) & (np.abs(values[1:]) > faint)
    steady = np.abs(values[2:] - left[:-1] * values[1:-1]) < faint
    return bool(fading[-1] or (fading[:-1] & steady).any())


def _jumps(steps: Vector, roughness: Vector, least: float) -> Int[np.ndarray, " jumps"]:
    """The samples that follow a step far beyond the `roughness` as a whole, and that around it."""
    some = np.abs(roughness[:: -(-len(steps) // _TESTED)])
    some = np.sort(some[some > 0])  # a coarse converter repeats itself
    usual = some[len(some) // 2] / _MEDIAN_SIZE if len(some) else np.inf
    jumps, last = (np.abs(steps) > least * usual).nonzero()[0], len(steps) - 1
    if not len(jumps):
        return jumps
    around = np.abs(roughness[last - np.abs(last - np.abs(jumps[:, None] + _AROUND))])
    return 1 + jumps[np.abs(steps[jumps]) > _ABRUPT * np.partition(around, 2, axis=1)[:, 2]]


def _runs(
    values: Vector, jumps: Int[np.ndarray, " jumps"], firsts: np.ndarray, most: int
) -> list[slice]:
    """`firsts` are the first sample of each record."""
    if not len(jumps):
        return []
    edges = np.unique(np.append(firsts, len(values)))
    jumps = jumps[edges[np.searchsorted(edges, jumps)] != jumps]
    runs, done = [], 0
    for jump, record in zip(jumps.tolist(), np.searchsorted(edges, jumps).tolist(), strict=True):
        if jump <= done:
            continue
        first, end = edges[record - 1 : record + 1].tolist()
        longest = min(max(int(_RUN_SHARE * (end - first)), _SHORT_RUN), most)
        middle = np.median(values[max(jump - 3 * longest, first) : min(jump + 3 * longest, end)])
        leaves = abs(values[jump] - middle) > abs(values[jump - 1] - middle)
        away = np.abs(values[jump : min(jump + longest + 1, end)] - values[jump - 1])
        back = np.flatnonzero(away[1:] < np.minimum.accumulate(away)[:-1] / 2)
        if len(back) and (leaves or not back[0]) and jump - first > (not leaves):
            run = slice(jump, jump + 1 + int(back[0]))
            if away[back[0] + 1] > away[back[0]] / 3 and back[0]:  # it came back gradually
                continue
        else:
            run = slice(jump, end) if leaves else slice(first, jump)
            size, stuck = run.stop - run.start, not np.ptp(values[run][: longest + 1])
            if size > (longest if stuck else min(_SHORT_RUN, (end - first) // 4)):
                continue
        runs.append(run)
        done = run.stop
    return runs
