"""Sums over trials, which merge so that no trial need be kept, and the statistics they give."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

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
    """The successful trials' mean error, and the sums of powers of their distances from it."""

    statuses: Int[np.ndarray, "cells statuses"]
    mean: Errors
    second: Errors
    third: Errors
    fourth: Errors
    with_interval: Int[np.ndarray, "cells parameters"]
    covered: Int[np.ndarray, "cells parameters"]
    # Of all trials, those that chose each term, and last those that chose exactly the true ones.
    chosen: Float[np.ndarray, "cells terms+1"]

    @property
    def succeeded(self) -> Float[np.ndarray, "cells 1"]:
        return self.statuses[:, :1].astype(float)

    @np.errstate(all="ignore")
    def merge(self, other: "Tally") -> "Tally":
        total = np.maximum(self.succeeded + other.succeeded, 1)
        mean = self.mean + (other.mean - self.mean) * (other.succeeded / total)
        second, third, fourth = np.add(self._about(mean), other._about(mean))
        counts = map(np.add, self[-3:], other[-3:])
        return Tally(self.statuses + other.statuses, mean, second, third, fourth, *counts)

    def _about(self, centre: Errors) -> list[Errors]:
        count = self.succeeded
        shift = np.where(count > 0, self.mean - centre, 0)
        return [
            self.second + count * shift**2,
            self.third + shift * (3 * self.second + count * shift**2),
            self.fourth + shift * (4 * self.third + shift * (6 * self.second + count * shift**2)),
        ]


def tally(trials: Trials, truth: Sequence[float], terms: Mapping[str, bool] | None = None) -> Tally:
    firsts = range(0, trials.status.shape[1], _PIECE)
    pieces = (trials.take(slice(first, first + _PIECE)) for first in firsts)
    return reduce(Tally.merge, (_tally(piece, truth, terms or {}) for piece in pieces))


@np.errstate(all="ignore")
def _tally(trials: Trials, truth: Sequence[float], terms: Mapping[str, bool]) -> Tally:
    np.setbufsize(256)  # or short rows are copied to a buffer; `errstate` restores it
    cells, parameters, count = trials.estimate.shape
    statuses = np.zeros((cells, len(Status) + 1), int)  # the last counts a user's own codes
    statuses[:, 0] = count
    moments = np.zeros((4, cells, parameters + 1))
    true = np.array(truth)[:, None]
    step = max(1, _CACHE_SIZED // (count * (parameters + 1)))
    for first in range(0, cells, step):
        rows = slice(first, first + step)
        moments[:, rows] = _moments(trials.estimate[rows], true)
    for cell in np.flatnonzero(trials.status.any(axis=1)):
        codes = np.minimum(trials.status[cell].view(np.uint8), len(Status))
        statuses[cell] = np.bincount(codes, minlength=len(Status) + 1)
        moments[:, cell] = _moments(trials.estimate[cell][None, :, codes == 0], true)[:, 0]
    mean, second, third, fourth = moments
    counts = *_intervals(trials, true), _choices(trials, terms)
    return Tally(statuses, mean, second, third, fourth, *counts)


def _choices(trials: Trials, terms: Mapping[str, bool]) -> np.ndarray:
    """NaN where a cell does not choose."""
    if trials.chosen is None:
        return np.zeros((len(trials.status), 0))
    offered = trials.chosen != NOT_OFFERED
    right = (trials.chosen == np.array([*terms.values()])[None, :, None]) | ~offered
    exact = np.where(offered.any(axis=1), right.all(axis=1), np.nan)
    return np.column_stack([np.where(offered, trials.chosen, np.nan).sum(-1), exact.sum(-1)])


def _moments(
    estimates: Float[np.ndarray, "cells parameters trials"], true: np.ndarray
) -> np.ndarray:
    cells, parameters, count = estimates.shape
    errors = np.empty((cells, parameters + 1, count))
    each, length = errors[:, :-1], errors[:, -1]
    np.subtract(estimates, true, out=each)
    np.sqrt(np.einsum("cpt,cpt->ct", each, each), out=length)
    mean = np.vecdot(errors, np.ones(count)) / max(count, 1)
    errors -= mean[..., None]
    squares = errors * errors
    pairs = ((errors, errors), (errors, squares), (squares, squares))
    return np.stack([mean, *(np.vecdot(*pair) for pair in pairs)])


def _intervals(trials: Trials, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many successful trials give an interval, and how many of those hold the truth."""
    if trials.stderr is None or trials.degrees_of_freedom is None:
        none = np.zeros(trials.estimate.shape[:2], int)
        return none, none
    quantile = np.full(trials.status.shape, _NORMAL_QUANTILE)
    if (finite := np.isfinite(trials.degrees_of_freedom)).any():
        from scipy.special import stdtrit

        quantile[finite] = stdtrit(trials.degrees_of_freedom[finite].astype(float), (1 + LEVEL) / 2)
    given = (trials.status == 0)[:, None] & ~np.isnan(trials.stderr)
    inside = np.abs(trials.estimate - true) <= quantile[:, None] * trials.stderr
    return given.sum(axis=-1), (given & inside).sum(axis=-1)


@np.errstate(all="ignore")
def statistics(header: Header, tally: Tally) -> dict[str, np.ndarray]:
    """Arrays over `(cell, parameter)` or `(cell,)`. Each `_error` is one standard error."""
    count = np.where(tally.succeeded > 0, tally.succeeded, np.nan)
    degrees = np.where(count > 1, count - 1, np.nan)
    mean = np.where(count > 0, tally.mean, np.nan)
    second, third, fourth = tally.second / count, tally.third / count, tally.fourth / count
    deviation, rms = np.sqrt(tally.second / degrees), np.sqrt(mean**2 + second)

    def error_of_root(root: np.ndarray, variance_of_square: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.maximum(variance_of_square, 0) / degrees)
        return spread / np.where(root > 0, 2 * root, 1)

    mean_error = deviation / np.sqrt(count)
    deviation_error = error_of_root(deviation, fourth - second**2)
    rms_error = error_of_root(rms, fourth - second**2 + 4 * mean * (third + mean * second))
    truth = np.array(list(header.truth.values()))
    sizes = np.append(np.abs(truth), np.linalg.norm(truth))
    sizes = np.where(sizes > 0, sizes, np.nan)
    floor = np.array([cell.cramer_rao or np.nan * truth for cell in header.cells])
    coverage = np.where(tally.with_interval > 0, tally.covered / count, np.nan)
    each, length = np.s_[:, :-1], np.s_[:, -1]
    pairs = {
        "bias": (mean[each], mean_error[each]),
        "deviation": (deviation[each], deviation_error[each]),
        "rmse": (rms[each], rms_error[each]),
        "relative_rmse": ((rms / sizes)[each], (rms_error / sizes)[each]),
        "cramer_rao_ratio": (rms[each] / floor, rms_error[each] / floor),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage) / count)),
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
