"""Repeated and unsorted times are replicates, unless the rows show that they are something else."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxident.text import counted

RESTARTS = "The time starts again"

# Half the steps of shuffled rows go back in time, and few of those of runs laid end to end.
_SHUFFLED_SHARE = 0.25
# A normal statistic passes this many standard deviations once in 2,000 records.
_SIGNIFICANT = 3.5
# Neighbouring replicates differ as much as any two. Along a curve they differ by far less.
_SMOOTH_RATIO = 0.5


def restart_warning(times: ArrayLike, columns: Mapping[str, Any], spelling: str) -> list[str]:
    """A warning if the times start again, as those of separate runs laid end to end do.

    `columns` are the table's other columns, of numbers or text. The warning names those that
    tell the runs apart, through the template `spelling`, such as `"--by {}"` or `'by="{}"'`.
    Sorted times, with or without repeats, and shuffled ones give none.
    """
    times = np.asarray(times, float)
    timed = ~np.isnan(times)
    if (times[1:] >= times[:-1]).all() or not len(restarts := _restarts(times[timed])):
        return []
    names = run_columns(times, columns)
    if not names and _is_shuffled(times[timed]):
        return []
    before, after = times[timed][restarts[0] - 1 : restarts[0] + 1]
    fix = " or ".join(map(spelling.format, names[:3]))
    return [
        f"{RESTARTS} {counted(len(restarts), 'time')}, first from {before:.12g} to "
        f"{after:.12g}, and the rows are taken as replicates of one run. If they are separate "
        f"runs, give {fix or 'a column that names the run to ' + spelling.format('COL')}."
    ]


def run_columns(times: NDArray[np.float64], columns: Mapping[str, Any]) -> list[str]:
    """The columns that stay the same through each run, and whose values each have one run."""
    timed = ~np.isnan(times)
    times, names = times[timed], []
    runs = 1 + len(_restarts(times))
    for name, column in columns.items():
        if np.shape(column) != timed.shape:
            continue
        labels = np.asarray(column)[timed]
        labels = labels.astype(str) if labels.dtype == object else labels
        blocks = 1 + np.count_nonzero(labels[1:] != labels[:-1])
        # A run that begins after the end of the one before shows no restart.
        if not 1 < blocks <= min(2 * runs, len(times) / 2):
            continue
        order = np.argsort(labels, kind="stable")
        at, labels = _restarts(times[order]), labels[order]
        if (labels[at] != labels[at - 1]).all() and not _is_shuffled_within(times[order], labels):
            names.append(name)
    return names


def _rising(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Some programs write the newest row first."""
    steps = np.diff(times)
    return -times if np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) else times


def _restarts(times: NDArray[np.float64]) -> NDArray[np.intp]:
    """The rows that go back past two others or more, which a swap of neighbours does not."""
    times = _rising(times)
    return 2 + np.flatnonzero((times[2:] < times[1:-1]) & (times[2:] <= times[:-2]))


def _is_shuffled(times: NDArray[np.float64]) -> bool:
    """Short runs go back often too, but then all have a stretch of time in common."""
    times = _rising(times)
    falls = np.flatnonzero(times[1:] < times[:-1])
    shared = times[np.r_[0, falls + 1]].max() < times[np.r_[falls, -1]].min()
    return len(falls) > _SHUFFLED_SHARE * len(times) and not shared


def _is_shuffled_within(times: NDArray[np.float64], labels: NDArray[Any]) -> bool:
    falls = (np.diff(_rising(times)) < 0) & (labels[1:] == labels[:-1])
    return bool(np.count_nonzero(falls) > _SHUFFLED_SHARE / 2 * len(times))


def rounding_warning(times: ArrayLike, signals: Mapping[str, Any], spelling: str) -> list[str]:
    """A warning if neighbouring rows share a time, yet `signals` show that they are no replicates.

    Replicates come in no order, whereas the rows of a fast logger with a coarse clock follow the
    curve. `spelling` says how to give the times instead, as in `"the step with --dt"`.
    """
    times = np.asarray(times, float)
    if not (times[1:] == times[:-1]).any():
        return []
    for name, column in signals.items():
        values = np.asarray(column, float)
        kept = np.isfinite(times) & np.isfinite(values)
        if _follows_the_curve(times[kept], values[kept]):
            return [
                f"Some rows share a time and are taken as replicates, but {name} changes among "
                "them in order, as if the clock were too coarse for the samples. If the times "
                f"were rounded, give them with more digits, or give {spelling}."
            ]
    return []


def _follows_the_curve(times: NDArray[np.float64], values: NDArray[np.float64]) -> bool:
    """Two tests against random order among the rows that share a time.

    The first correlates each row's place with its value, signed by the slope between the times
    on either side (a permutation test for trend). The second is von Neumann's ratio of successive
    differences to variance, which also sees a curve that turns within one tick of the clock.
    """
    first = np.diff(times, prepend=-np.inf) != 0
    if first.all() or first.sum() < 2:
        return False
    group, sizes = np.cumsum(first) - 1, np.diff(np.flatnonzero(first), append=len(times))
    values = values / (np.abs(values).max() or 1)
    means = np.bincount(group, values) / sizes
    residuals = values - means[group]
    places = np.arange(len(times)) - (np.cumsum(sizes) - (sizes + 1) / 2)[group]
    slopes, squares = np.gradient(means), np.bincount(group, residuals**2)
    trend = np.sum(slopes[group] * places * residuals)
    variance = np.sum(slopes**2 * squares * sizes * (sizes + 1) / 12)
    if trend > _SIGNIFICANT * np.sqrt(variance) > 0:
        return True
    successive = np.sum(np.diff(values)[~first[1:]] ** 2)
    limit = min(_SMOOTH_RATIO, 1 - _SIGNIFICANT / np.sqrt(np.count_nonzero(~first)))
    return bool(0 < successive < limit * 2 * squares.sum())
