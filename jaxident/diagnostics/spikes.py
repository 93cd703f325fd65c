"""Spikes: short runs of samples that leave the others abruptly. They need no model to be seen."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.diagnostics.fitted import by_length, present, stacked

Series = Float[np.ndarray, "samples outputs"]
Mask = Bool[np.ndarray, "samples outputs"]
Vectors = Float[np.ndarray, "*batch samples"]

MEDIAN_SIZE = 0.6745  # of a normal variable, in standard deviations
# A spike begins with a jump of so many standard deviations of the steps between samples: in data,
# where a false alarm costs a fit, and in residuals.
IN_DATA, IN_RESIDUALS = 7.0, 3.5
# It is also so many times the smaller steps around it, as no motion is that the samples resolve.
_ABRUPT = 6
_FEWEST = 6  # samples, below which nothing stands out


def spikes(series: Series, starts: Bool[np.ndarray, " samples"], least: float = IN_DATA) -> Mask:
    """Runs that jump away and jump back, or that do so at a record's end. NaN is missing."""
    return spikes_of([series], [starts], least)[0]


def spikes_of(
    records: Sequence[Series], starts: Sequence[np.ndarray], least: float = IN_DATA
) -> list[Mask]:
    """`spikes` for many records. Their jumps are sought as one array, and most have none."""
    found = [np.zeros(series.shape, bool) for series in records]
    for column in range(records[0].shape[1]):
        rows = [present(series[:, column]) for series in records]
        vectors = [series[at, column] for series, at in zip(records, rows, strict=True)]
        for group in by_length(vectors):
            if len(vectors[group[0]]) < _FEWEST:
                continue
            for values, jumps, usual, longest in _views(
                stacked([vectors[i] for i in group]), least
            ):
                for lane in np.flatnonzero(jumps.any(axis=1)):
                    i = group[lane]
                    places = np.arange(len(starts[i]))[rows[i]]
                    firsts = np.searchsorted(places, np.flatnonzero(starts[i]))
                    after = 1 + np.flatnonzero(jumps[lane])
                    for run in _runs(values[lane], after, firsts, usual[lane], longest):
                        found[i][places[run], column] = True
    return found


def _views(values: Vectors, least: float) -> list[tuple[Vectors, np.ndarray, np.ndarray, int]]:
    """Values, their jumps, their usual step, and the longest run to look for.

    A slope can hide a jump. So data of 30 samples or more are also seen with each step less the
    slope on either side, which holds for a few samples.
    """
    steps = np.diff(values)
    views = [(values, *_jumps(steps, steps, least), 100)]
    if least == IN_DATA and values.shape[1] >= 30:
        padded = np.concatenate([steps[:, 2:4], steps, steps[:, -4:-2]], axis=1)
        before, after = padded[:, :-4], padded[:, 4:]
        excess = steps - steps.clip(np.minimum(before, after), np.maximum(before, after))
        jumps, usual = _jumps(excess, steps - before, least)
        if jumps.any():
            views.append((np.cumulative_sum(excess, axis=1, include_initial=True), jumps, usual, 8))
    return views


def _jumps(steps: Vectors, roughness: Vectors, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps far beyond the usual `roughness` and that around them, and the usual."""
    some = np.sort(np.abs(roughness[:, :: -(-steps.shape[1] // 1024)]))
    repeats = (some == 0).sum(axis=1)  # as a coarse converter gives
    middle = np.minimum((repeats + some.shape[1]) // 2, some.shape[1] - 1)
    usual = some[np.arange(len(some)), middle] / MEDIAN_SIZE
    jumps, last = np.abs(steps) > least * usual[:, None], steps.shape[1] - 1
    lanes, at = jumps.nonzero()
    around = last - np.abs(last - np.abs(at[:, None] + [-4, -3, -2, -1, 1, 2, 3, 4]))
    smaller = np.partition(np.abs(roughness[lanes[:, None], around]), 2, axis=1)[:, 2]
    jumps[lanes, at] = np.abs(steps[lanes, at]) > _ABRUPT * smaller
    return jumps, usual


def _runs(
    values: Float[np.ndarray, " samples"],
    jumps: Int[np.ndarray, " jumps"],
    firsts: Int[np.ndarray, " records"],
    usual: float,
    most: int,
) -> list[slice]:
    """The run that each jump opens or closes. It has up to 3 samples, or a tenth of its record.

    `jumps` are the samples after each, and `firsts` the first sample of each record.
    """
    edges = np.unique(np.append(firsts, len(values)))
    jumps = jumps[edges[np.searchsorted(edges, jumps)] != jumps]
    runs, done = [], 0
    for jump, record in zip(jumps.tolist(), np.searchsorted(edges, jumps).tolist(), strict=True):
        if jump <= done:
            continue
        first, end = edges[record - 1 : record + 1].tolist()
        longest = min(max((end - first) // 10, 3), most)
        middle = np.median(values[max(jump - 3 * longest, first) : min(jump + 3 * longest, end)])
        leaves = abs(values[jump] - middle) > abs(values[jump - 1] - middle)
        away = np.abs(values[jump : min(jump + longest + 1, end)] - values[jump - 1])
        back = np.flatnonzero(away[1:] < np.minimum.accumulate(away)[:-1] / 2)
        if len(back) and (leaves or not back[0]) and jump - first > (not leaves):
            run = slice(jump, jump + 1 + int(back[0]))
            if away[back[0] + 1] > away[back[0]] / 3 and back[0]:  # it came back gradually
                continue
        else:  # it reaches an end of the record, where only a stuck sensor gives a long run
            run = slice(jump, end) if leaves else slice(first, jump)
            size, stuck = run.stop - run.start, not np.ptp(values[run][: longest + 1])
            too_long = size > (longest if stuck else min(3, (end - first) // 4))
            if too_long or _moves_on(values[first:end], jump - first, usual):
                continue
        runs.append(run)
        done = run.stop
    return runs


def _moves_on(values: Float[np.ndarray, " samples"], jump: int, usual: float) -> bool:
    """Whether a step beside the jump clearly goes the same way, so that both are one motion."""
    size = values[jump] - values[jump - 1]
    steps = np.sign(size) * np.diff(values[max(jump - 2, 0) : jump + 2])
    return int(np.sum(steps > max(abs(size) / _ABRUPT, 2 * usual))) > 1
