"""Gross outliers: samples that leave the others abruptly, and that the model cannot explain.

A sample is first a *suspect*, by its look in the data or in the residuals. It is an outlier if the
fit without it misses it grossly, and the fit with it cannot follow it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.fitted import Fitted, by_length, present, stacked, standardised
from jaxident.diagnostics.spikes import IN_RESIDUALS, MEDIAN_SIZE, Mask, Series, spikes, spikes_of
from jaxident.diagnostics.unequal import unequal_noise
from jaxident.model.samples import Samples

Vector = Float[np.ndarray, " samples"]

_GROSS = 6.0  # standard deviations, which Gaussian noise passes once in 500 million samples
_SHORT = 200  # samples, beyond which an outlier that matters is a spike


class Event(NamedTuple):
    """The sample `at` which residuals peak, and whether that `lasts` into a neighbour."""

    at: int
    lasts: bool


def suspects_in_data(records: Sequence[Samples]) -> list[Mask]:
    """Spikes, and any inner sample that alone holds three quarters of an output's variation.

    They are left out of the first fit, so that they mislead nothing.
    """
    found = spikes_of([each.outputs for each in records], [each.starts for each in records])
    for group in by_length([each.outputs for each in records]):
        outputs = stacked([records[i].outputs for i in group])
        if 4 < outputs.shape[1] <= _SHORT:
            seen = ~np.isnan(outputs)
            mean = np.nansum(outputs, axis=1, keepdims=True) / np.maximum(seen.sum(1)[:, None], 1)
            squares = np.where(seen, outputs - mean, 0) ** 2
            ruling = squares[:, 1:-1] > 0.75 * squares.sum(axis=1, keepdims=True)
            for lane, row, column in np.argwhere(ruling):
                found[group[lane]][row + 1, column] = True
    return [few(mask, each.outputs) for mask, each in zip(found, records, strict=True)]


def may_stand_out(residuals: Float[np.ndarray, "*batch samples"], freedom: Any) -> Any:
    """A quick screen: whether any residual could be a suspect. Most fits have none."""
    sizes = np.abs(residuals)
    some = sizes[..., :: -(-sizes.shape[-1] // 1024)]
    usual = np.minimum(np.median(some, axis=-1) / MEDIAN_SIZE, np.sqrt((some**2).mean(axis=-1)))
    return sizes.max(axis=-1) > _least_suspected(freedom) * usual


def suspects_in_residuals(fitted: Fitted, samples: Samples) -> Mask:
    """Gross spikes and, as a short record may show none, the largest residual if it stands alone.

    That one must be three times its neighbours', and a turning point of the data: where the data
    run smoothly through a sample, it is the model that is off.
    """
    residuals, starts = fitted.residuals, samples.starts
    found = spikes(residuals, starts, IN_RESIDUALS)
    for column in range(residuals.shape[1] if len(residuals) <= _SHORT else 0):
        rows = np.arange(len(residuals))[present(residuals[:, column])]
        at = int(np.abs(residuals[rows, column]).argmax()) if len(rows) else 0
        if 0 < at < len(rows) - 1 and not starts[rows[at - 1] + 1 : rows[at + 1] + 1].any():
            before, peak, after = residuals[rows[at - 1 : at + 2], column]
            steps = np.diff(samples.outputs[rows[at - 1 : at + 2], column])
            alone = 3 * max(before * peak, after * peak) < peak**2
            found[rows[at], column] |= alone and steps[0] * peak > 0 > steps[1] * peak
    return gross(residuals, fitted, found, left_out=False) if found.any() else found


def proven(fitted: Fitted, samples: Samples, aside: Mask) -> Mask:
    """Those set `aside` that the fit of the others misses grossly, and that are no transient."""
    residuals = fitted.residuals_of(samples)
    found = gross(residuals, fitted, aside, left_out=True)
    return found & ~transients(residuals, found)


def follows(whole: Fitted, part: Fitted, aside: Mask) -> bool:
    """Whether the fit of the `whole` follows the samples set `aside`, and the others no worse.

    Each sample put back is charged with an even part of what the sum of squares rose by. The weak
    form may instead put the misfit into its equation, whose error must then not double.
    """
    if whole.equation_error is not None:
        allowed = 0 if part.equation_error is None else 2 * part.equation_error
        if (whole.equation_error > allowed).any():
            return False
    after, before = whole.residuals, part.residuals
    if part.scales is not None:  # each fit has standardised its residuals by scales of its own
        after, before = (
            standardised(whole.task, whole.task.samples, each.curve, part.scales)
            for each in (whole, part)
        )
        before[aside] = np.nan
    rise = np.nansum(after**2, axis=0) - np.nansum(before**2, axis=0)
    rise = max((rise / part.noise**2).sum() / aside.sum(), 0)
    charged = np.where(aside, np.sqrt(rise) * part.noise, part.residuals)
    return not gross(charged, whole, aside, left_out=True).any()


def few(aside: Mask, values: Series) -> Mask:
    """Without those of a column in which they are over a fifth of the samples, and no outliers."""
    if not aside.any():
        return aside
    return aside & (aside.sum(axis=0) <= (~np.isnan(values)).sum(axis=0) / 5)


@np.errstate(all="ignore")
def gross(residuals: Series, fitted: Fitted, suspects: Mask, *, left_out: bool) -> Mask:
    """Those of the `suspects` that are far beyond the noise of the other samples near them.

    If they were `left_out` of the fit, their residuals are errors of prediction, and on a short
    record the limit rises to a quantile of Student's t as rare as 4.5 standard deviations. If more
    residuals lie beyond 4 than are gross, the noise merely has heavy tails, and a sample must then
    double the variance.
    """
    found = suspects.copy()
    kept = 1 - fitted.unknowns / np.count_nonzero(~np.isnan(residuals))
    for column in np.flatnonzero(suspects.any(axis=0)):
        values, curve, at = residuals[:, column], fitted.curve[:, column], suspects[:, column]
        others = np.flatnonzero(~at & ~np.isnan(values))
        freedom = max(len(others) * kept, 1)
        squares, shape = values[others] ** 2 * len(others) / freedom, np.ones(len(values))
        limit = _least_suspected(freedom)
        if left_out:
            shape = unequal_noise(values[others], curve[others]).variances(np.nan_to_num(curve))
            limit = max(_GROSS, np.sqrt(freedom * np.expm1(4.5**2 / freedom)))
        near = np.searchsorted(others, np.flatnonzero(at))[:, None] + np.arange(-4, 4)
        variance = np.maximum(
            np.maximum(squares.mean(), shape[at] * (squares / shape[others]).mean()),
            squares[np.clip(near, 0, len(others) - 1)].mean(axis=1) / 2,
        )
        sizes, scaled = np.abs(values[at]) / np.sqrt(variance + 1e-300), squares / shape[others]
        tail = np.count_nonzero(scaled > (4 / MEDIAN_SIZE) ** 2 * np.median(scaled))
        if tail > max(2, (sizes > limit).sum(), 1e-3 * len(others)):
            limit = max(limit, np.sqrt(freedom))
        found[at, column] = ~(sizes <= limit)
    return found


def _least_suspected(freedom: Any) -> Any:
    """In standard deviations. A sample pulls a short record's fit toward itself, so the limit
    falls there, but not below a false-alarm rate of 0.1 %: each suspect costs a fit."""
    return np.maximum(_GROSS / (1 + 8 / freedom), 3.3)


def transients(residuals: Series, aside: Mask) -> Mask:
    """The runs `aside` that fade into the samples before or after them, as no bad sample does."""
    found = np.zeros(aside.shape, bool)
    for column in np.flatnonzero(aside.any(axis=0)):
        rows = np.flatnonzero(aside[:, column] | ~np.isnan(residuals[:, column]))
        values, at = residuals[rows, column], aside[rows, column]
        faint = 2.5 * np.median(np.abs(np.diff(values[~at]))) / MEDIAN_SIZE  # noise passes it 1 %
        for first, end in np.flatnonzero(np.diff(at, prepend=False, append=False)).reshape(-1, 2):
            run, before = values[first:end], slice(max(first - 5, 0), first)
            sides = (run, slice(end, end + 5), 1), (run[::-1], before, -1)
            found[rows[first:end], column] = any(
                _fades(own, values[side][~at[side]][::way], faint) for own, side, way in sides
            )
    return found


@np.errstate(all="ignore")
def _fades(run: Vector, after: Vector, faint: float) -> bool:
    """Whether it decays geometrically, keeping from 0.1 to 0.8 of itself at each sample."""
    if len(after) < 3:
        return False
    values = np.append(run, after[0]) - np.median(after[1:])
    left = values[1:] / values[:-1]
    fading = (left > 0.1) & (left < 0.8) & (np.abs(values[1:]) > faint)
    steady = np.abs(values[2:] - left[:-1] * values[1:-1]) < faint
    return bool(fading[-1] or (fading[:-1] & steady).any())


def brief_event(residuals: Vector, flank: int = 6) -> Event | None:
    """The largest residual, if it is 8 times those beyond the `flank` on either side of it."""
    at = int(np.abs(residuals).argmax())
    peak, floor = residuals[at], residuals @ residuals / len(residuals) / 4
    before = residuals[max(at - 6 * flank, 0) : max(at - flank, 0)]
    around = np.concatenate([before, residuals[at + flank : at + 6 * flank]])
    if len(around) < 5 * flank:
        return None
    deviation = max(around @ around / len(around), floor) ** 0.5
    if abs(peak) <= 8 * deviation:
        return None
    near = residuals[max(at - 1, 0) : at + 2] * np.sign(peak)
    return Event(at, bool((near > _GROSS * deviation).sum() > 1))
