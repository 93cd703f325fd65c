"""Sums over trials, which merge so that no trial need be kept, and the statistics they give."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.model import Status
from jaxident.studies.kernels import Trials
from jaxident.studies.kernels.base import NOT_OFFERED
from jaxident.studies.specification.description import Header

LEVEL = 0.95
_NORMAL_QUANTILE = 1.959963984540054
_CACHE_SIZED = 2**15
# Beyond 10,000 values BLAS starts threads of its own, and the cores are busy.
_PIECE = 8192

# One entry for the error of each parameter, and a last one for the length of the error vector.
Errors = Float[np.ndarray, "cells errors"]


class Tally(NamedTuple):
    """The successful trials' mean error, and the sums of powers of their distances from it.

    `defined` leaves out the trials in which a quantity is undefined. One with no truth is summed as
    if that were zero.
    """

    statuses: Int[np.ndarray, "cells statuses"]
    defined: Errors
    mean: Errors
    second: Errors
    third: Errors
    fourth: Errors
    with_interval: Int[np.ndarray, "cells parameters"]
    covered: Int[np.ndarray, "cells parameters"]
    # The sums of the reported variances, and of their squares.
    variances: Float[np.ndarray, "2 cells parameters"]
    # Of all trials, those that chose each term, and last those that chose exactly the true ones.
    chosen: Float[np.ndarray, "cells terms+1"]

    @np.errstate(all="ignore")
    def merge(self, other: "Tally") -> "Tally":
        total = self.defined + other.defined
        mean = self.mean + (other.mean - self.mean) * (other.defined / np.maximum(total, 1))
        second, third, fourth = np.add(self._about(mean), other._about(mean))
        sums = map(np.add, self[-4:], other[-4:])
        return Tally(self.statuses + other.statuses, total, mean, second, third, fourth, *sums)

    def _about(self, centre: Errors) -> list[Errors]:
        count = self.defined
        shift = np.where(count > 0, self.mean - centre, 0)
        return [
            self.second + count * shift**2,
            self.third + shift * (3 * self.second + count * shift**2),
            self.fourth + shift * (4 * self.third + shift * (6 * self.second + count * shift**2)),
        ]


def tally(trials: Trials, header: Header) -> Tally:
    firsts = range(0, trials.status.shape[1], _PIECE)
    pieces = (trials.take(slice(first, first + _PIECE)) for first in firsts)
    return reduce(Tally.merge, (_tally(piece, header) for piece in pieces))


@np.errstate(all="ignore")
def _tally(trials: Trials, header: Header) -> Tally:
    np.setbufsize(256)  # or short rows are copied to a buffer; `errstate` restores it
    cells, parameters, count = trials.estimate.shape
    statuses = np.zeros((cells, len(Status) + 1), int)  # the last counts a user's own codes
    statuses[:, 0] = count
    defined, moments = np.full((cells, parameters + 1), count), np.zeros((4, cells, parameters + 1))
    true = header.true_values[..., None] if trials.truth is None else trials.truth
    centre = np.where(np.isnan(header.true_values)[..., None], 0, true)

    def errors(rows: slice) -> np.ndarray:
        return _errors(trials.estimate[rows], centre[rows], header.in_length[rows])

    step = max(1, _CACHE_SIZED // (count * (parameters + 1)))
    for rows in (slice(first, first + step) for first in range(0, cells, step)):
        moments[:, rows] = _moments(errors(rows))
    for cell in np.flatnonzero(trials.status.any(axis=1) | ~np.isfinite(moments[0]).all(axis=1)):
        codes = np.minimum(trials.status[cell].view(np.uint8), len(Status))
        statuses[cell] = np.bincount(codes, minlength=len(Status) + 1)
        for column, values in enumerate(errors(slice(cell, cell + 1))[0]):
            values = values[(codes == 0) & (np.isfinite(values) | (column == parameters))]
            defined[cell, column], moments[:, cell, column] = len(values), _moments(values)
    mean, second, third, fourth = moments
    sums = *_intervals(trials, true), _choices(trials, header.terms)
    return Tally(statuses, defined, mean, second, third, fourth, *sums)


def _choices(trials: Trials, terms: Mapping[str, bool]) -> np.ndarray:
    """NaN where a cell does not choose."""
    if trials.chosen is None:
        return np.zeros((len(trials.status), 0))
    offered = trials.chosen != NOT_OFFERED
    right = (trials.chosen == np.array([*terms.values()])[None, :, None]) | ~offered
    exact = np.where(offered.any(axis=1), right.all(axis=1), np.nan)
    return np.column_stack([np.where(offered, trials.chosen, np.nan).sum(-1), exact.sum(-1)])


def _errors(
    estimates: Float[np.ndarray, "cells parameters trials"],
    true: np.ndarray,
    in_length: Bool[np.ndarray, "cells parameters"],
) -> Float[np.ndarray, "cells errors trials"]:
    cells, parameters, count = estimates.shape
    errors = np.empty((cells, parameters + 1, count))
    each, length = errors[:, :-1], errors[:, -1]
    np.subtract(estimates, true, out=each)
    each = each if in_length.all() else np.where(in_length[..., None], each, 0)
    np.sqrt(np.einsum("cpt,cpt->ct", each, each), out=length)
    return errors


def _moments(errors: Float[np.ndarray, "*errors trials"]) -> Float[np.ndarray, "4 *errors"]:
    """It overwrites `errors`."""
    count = errors.shape[-1]
    mean = np.vecdot(errors, np.ones(count)) / max(count, 1)
    errors -= mean[..., None]
    squares = errors * errors
    pairs = ((errors, errors), (errors, squares), (squares, squares))
    return np.stack([mean, *(np.vecdot(*pair) for pair in pairs)])


def _intervals(trials: Trials, true: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many successful trials give an interval, how many hold the truth, and `variances`."""
    if trials.stderr is None or trials.degrees_of_freedom is None:
        none = np.zeros(trials.estimate.shape[:2], int)
        return none, none, np.zeros((2, *none.shape))
    quantile = np.full(trials.status.shape, _NORMAL_QUANTILE)
    if (finite := np.isfinite(trials.degrees_of_freedom)).any():
        from scipy.special import stdtrit

        quantile[finite] = stdtrit(trials.degrees_of_freedom[finite].astype(float), (1 + LEVEL) / 2)
    given = (trials.status == 0)[:, None] & ~np.isnan(trials.stderr) & np.isfinite(trials.estimate)
    inside = np.abs(trials.estimate - true) <= quantile[:, None] * trials.stderr
    variances = np.where(given, trials.stderr, 0).astype(float) ** 2
    sums = np.stack([variances.sum(axis=-1), np.vecdot(variances, variances)])
    return given.sum(axis=-1), (given & inside).sum(axis=-1), sums


@np.errstate(all="ignore")
def statistics(
    header: Header, tally: Tally, leading: Iterable[np.ndarray]
) -> dict[str, np.ndarray]:
    """Arrays over `(cell, parameter)` or `(cell,)`. Each `_error` is one standard error.

    The measures are those of Morris, White and Crowther (Statistics in Medicine, 2019), but their
    errors use the fourth moment that was found in place of a normal law's.
    """
    truth, each, length = header.true_values, np.s_[:, :-1], np.s_[:, -1]
    has_truth = np.column_stack([~np.isnan(truth), header.in_length.any(axis=1)])
    count = np.where(tally.defined > 0, tally.defined, np.nan)
    degrees = np.where(count > 1, count - 1, np.nan)
    mean = np.where(has_truth & (count > 0), tally.mean, np.nan)
    second, third, fourth = tally.second / count, tally.third / count, tally.fourth / count
    deviation, rms = np.sqrt(tally.second / degrees), np.sqrt(mean**2 + second)

    def error_of_root(root: np.ndarray, variance_of_square: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.maximum(variance_of_square, 0) / degrees)
        return spread / np.where(root > 0, 2 * root, 1)

    mean_error = np.where(has_truth, deviation / np.sqrt(count), np.nan)
    deviation_error = error_of_root(deviation, fourth - second**2)
    rms_error = error_of_root(rms, fourth - second**2 + 4 * mean * (third + mean * second))
    norms = np.linalg.norm(np.where(header.in_length, truth, 0), axis=1)
    sizes = np.column_stack([np.abs(truth), norms])
    sizes = np.where(sizes > 0, sizes, np.nan)
    floor = np.array(
        [cell.cramer_rao or [None] * len(header.truth) for cell in header.cells], float
    )
    intervals = np.where(tally.with_interval > 0, tally.with_interval, np.nan)
    coverage = np.where(has_truth[each] & (intervals > 0), tally.covered / count[each], np.nan)
    reported, squared = tally.variances / intervals
    stderr_ratio = np.sqrt(reported) / deviation[each]
    # Both sides of the ratio are estimated, and their relative variances add.
    shares = (squared / reported**2 - 1).clip(0) / (4 * intervals)
    shares += (deviation_error / deviation)[each] ** 2
    medians = np.concatenate([_medians(errors) for errors in leading], axis=1)
    pairs = {
        "bias": (mean[each], mean_error[each]),
        "median_bias": np.where(has_truth[each], medians, np.nan),
        "deviation": (deviation[each], deviation_error[each]),
        "rmse": (rms[each], rms_error[each]),
        "relative_rmse": ((rms / sizes)[each], (rms_error / sizes)[each]),
        "cramer_rao_ratio": (rms[each] / floor, rms_error[each] / floor),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage) / count[each])),
        "stderr_ratio": (stderr_ratio, stderr_ratio * np.sqrt(shares)),
        "total_rmse": (rms[length], rms_error[length]),
        "total_relative_rmse": ((rms / sizes)[length], (rms_error / sizes)[length]),
        "mae": (mean[length], mean_error[length]),
    }
    if header.terms:
        trials = tally.statuses.sum(axis=1, keepdims=True)
        share = tally.chosen / trials
        error = np.sqrt(share * (1 - share) / trials)
        pairs |= {"chosen": (share[each], error[each]), "exact": (share[length], error[length])}
    found = {}
    for name, (value, error) in pairs.items():
        found |= {name: value, f"{name}_error": error}
    bound = np.array([cell.bound for cell in header.cells], float)
    return found | {"cramer_rao": floor, "bound": bound, "failed": tally.statuses[:, 1:].sum(1)}


def _medians(errors: Float[np.ndarray, "cells parameters trials"]) -> np.ndarray:
    """Each row's median without its NaN, and the standard error of that. It reorders `errors`.

    The error is the half-width of the distribution-free 95 % interval between two order
    statistics, over the normal quantile (McKean and Schrader, 1984).
    """
    if not errors.size:
        return np.full((2, *errors.shape[:2]), np.nan)
    count = errors.shape[2] - np.isnan(errors).sum(axis=-1, dtype=np.int32)
    last, reach = np.maximum(count - 1, 0), _NORMAL_QUANTILE * np.sqrt(count) / 2
    ranks = np.stack([last / 2 - reach, last / 2, last / 2 + reach], -1).clip(0, last[..., None])
    # Only the middle needs sorting, which takes a third of the time.
    first, final = int(ranks.min()), int(np.ceil(ranks.max()))
    errors.partition(first)
    errors[..., first:].partition(final - first)
    errors[..., first:final].sort()
    under, over = (
        np.take_along_axis(errors, f(ranks).astype(int), -1) for f in (np.floor, np.ceil)
    )
    low, median, high = np.moveaxis(under + (over - under) * (ranks % 1), -1, 0)
    return np.stack([median, (high - low) / (ranks[..., 2] - ranks[..., 0]) * np.sqrt(count) / 2])


def fitted_slopes(header: Header, found: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """For each series, the least-squares slope of log mean absolute error on log sample count."""
    series: dict[int, list[int]] = {}
    for number, cell in enumerate(header.cells):
        if 0 < found["mae"][number] < np.inf:
            series.setdefault(cell.series, []).append(number)
    slopes = []
    for numbers in series.values():
        cells = [header.cells[number] for number in numbers]
        if len({cell.samples for cell in cells}) < 2:
            continue
        x, mae = np.log([cell.samples for cell in cells]), found["mae"][numbers]
        weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
        slopes.append(
            {
                "method": cells[0].method,
                "noise": cells[0].noise,
                "cells": numbers,
                "slope": float(weights @ np.log(mae)),
                "slope_error": float(np.linalg.norm(weights * found["mae_error"][numbers] / mae)),
                "proved_slope": cells[0].proved_slope,
                "hypotheses_hold": all(
                    None not in (cell.bound, cell.proved_slope) for cell in cells
                ),
            }
        )
    return slopes
