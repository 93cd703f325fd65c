"""The solution without gross outliers, and with the interpolation that the data prefer."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.noise import describe_noise
from jaxident.diagnostics.outliers import Mask, gross, spikes, suspects, transients, turning_points
from jaxident.errors import InputError
from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.fitting.inputs import solve_interpolating
from jaxident.fitting.solution import Recipe, Solution
from jaxident.model import Model
from jaxident.model.samples import Samples
from jaxident.shooting.task import Task
from jaxident.text import counted, listing

_ROUNDS = 4  # of setting aside and refitting, since a large outlier hides smaller ones
_MOST = 0.2  # of an output's samples: more are no outliers
_RESCUES = 3  # samples left out, one after another, to see whether a failed fit then succeeds
_RULES = 0.5  # of the sum of squares
_ABSURD = 1e6  # times the largest other sample: an overflow code, which no fit need try
_FAR_BETTER = 2  # times less misfit
_APART = 1e9  # samples put between records, so that none is interpolated from another
_NAMED = 5  # in the warning


class Outlier(NamedTuple):
    """A sample that was set aside: its record's label, its time, its column and its value."""

    record: str
    t: float
    output: str
    value: float


def solve_cleanly(
    recipe: Recipe, task: Task, labels: list[str], *, sets_aside: bool
) -> tuple[Solution, list[Outlier]]:
    """A spike in an input may be a real pulse, so it goes only if the fit is far better for it."""
    samples, model, bad = task.samples, task.model, None
    if not sets_aside:
        return solve_interpolating(recipe, task), []
    found, aside = _without_outliers(recipe, task)
    pulses = _few(spikes(samples.inputs, samples.starts), samples.inputs) if model.inputs else None
    if pulses is not None and (misfit := _misfit(found)):
        rival = _without_outliers(recipe, replace(task, samples=_bridged(samples, pulses)))
        if _misfit(rival[0]) < misfit / _FAR_BETTER:
            (found, aside), bad = rival, pulses
    named = [
        Outlier(labels[samples.owner[i]], float(samples.times[i]), names[j], float(values[i, j]))
        for mask, names, values in (
            (aside, model.outputs, samples.outputs),
            (bad, model.inputs, samples.inputs),
        )
        if mask is not None
        for i, j in np.argwhere(mask)
    ]
    return found, named


def cleaned(samples: Samples, outliers: Sequence[Outlier], model: Model) -> Samples:
    """The samples as a fit with these `outliers` saw them."""
    if not outliers:
        return samples
    bad = _located(outliers, samples.times, model.inputs, samples.inputs)
    return without(_bridged(samples, bad), marked(outliers, samples, model))


def _without_outliers(recipe: Recipe, task: Task) -> tuple[Solution, Mask | None]:
    """Spikes are left out at first, so that they mislead nothing. The model then judges them."""
    samples = task.samples
    solved: dict[bytes, Solution] = {}

    def key(aside: Mask | None) -> bytes:
        return b"" if aside is None else np.flatnonzero(aside).tobytes()

    def solve(aside: Mask | None, near: Solution | None) -> Solution:
        if key(aside) not in solved:
            own = task if aside is None else replace(task, samples=without(samples, aside))
            solved[key(aside)] = solve_interpolating(recipe, own, near)
        return solved[key(aside)]

    aside = _few(spikes(samples.outputs, samples.starts), samples.outputs)
    found = solve(aside, None)
    if found.fitted is None and not found.estimate.ok and found.maximum is None:
        # In a short record an outlier can ruin the fit, and yet be no larger than the motion.
        for more in islice(turning_points(found.task.samples.outputs, samples.starts), _RESCUES):
            more = _few(more if aside is None else more | aside, samples.outputs)
            if (rescued := solve(more, None)).fitted is not None:
                aside, found = more, rescued
                break

    robust = task.refinement.likelihood == "student-t"
    tried = np.zeros(samples.outputs.shape, bool)
    for _ in range(0 if robust else _ROUNDS):
        if found.fitted is None:
            break
        tried |= False if aside is None else aside
        wanted, misled = _judged(found.fitted, samples, aside, tried)
        if key(wanted) == key(aside):
            break
        aside, found = wanted, solve(wanted, None if misled else found)
    if aside is None:
        return found, None
    sizes = np.abs(samples.outputs)
    if sizes[aside].max() > _ABSURD * np.nanmax(sizes[~aside]):
        return found, aside

    # Without a transient's only samples a fit cannot predict them, so they get a fit of their own.
    blind = not found.estimate.ok or aside[samples.firsts].any()
    try:
        whole = solve(None, None if blind and not robust else found)
    except InputError:  # the log-normal likelihood refuses a negative placeholder
        return found, aside
    return (whole, None) if _explains(whole, found, aside, robust) else (found, aside)


def _judged(
    fitted: Fitted, samples: Samples, aside: Mask | None, tried: Mask
) -> tuple[Mask | None, bool]:
    """Those `aside` that prove gross, and new suspects. If they ruled the fit, it was misled."""
    residuals = fitted.residuals(samples)
    kept = residuals if aside is None else np.where(aside, np.nan, residuals)
    wanted = suspects(kept, samples.starts) & ~tried
    if aside is None and not wanted.any():
        return None, False
    wanted = gross(kept, fitted.curve, wanted, fitted.unknowns, left=False)
    squares = np.nan_to_num(kept) ** 2
    misled = bool(((squares * wanted).sum(axis=0) > _RULES * squares.sum(axis=0)).any())
    if aside is not None:
        others = np.where(wanted, np.nan, residuals)
        proven = gross(others, fitted.curve, aside, fitted.unknowns, left=True)
        wanted |= proven & ~transients(others, proven)
    poor = misled and (fitted.noise > GROSS * np.sqrt(fitted.task.single.spreads)).any()
    return _few(wanted, samples.outputs), bool(poor)


def without(samples: Samples, aside: Mask | None) -> Samples:
    if aside is None:
        return samples
    return replace(samples, outputs=np.where(aside, np.nan, samples.outputs))


def marked(outliers: Sequence[Outlier], samples: Samples, model: Model) -> Mask | None:
    """Where `outliers` lie in `samples`. Other data do not have those values at those times."""
    if not outliers:
        return None
    return _located(outliers, samples.times, model.outputs, samples.outputs)


def outlier_warning(outliers: list[Outlier], several: bool) -> list[str]:
    if not outliers:
        return []
    shown = [
        f"{each.output} = {each.value:.6g} at t = {each.t:.12g}"
        + f" in record {each.record}" * several
        for each in outliers[:_NAMED]
    ]
    shown += [f"{len(outliers) - _NAMED:,} more"] * (len(outliers) > _NAMED)
    return [
        f"Set aside {counted(len(outliers), 'outlier')}, far beyond the noise and the model: "
        f'{listing(shown)}. To fit every sample, set outliers to "keep".'
    ]


def _few(aside: Mask, values: np.ndarray) -> Mask | None:
    if not aside.any():
        return None
    aside = aside & (aside.sum(axis=0) <= _MOST * (~np.isnan(values)).sum(axis=0))
    return aside if aside.any() else None


def _located(
    outliers: Sequence[Outlier], times: np.ndarray, names: Sequence[str], columns: np.ndarray
) -> Mask:
    found = np.zeros(columns.shape, bool)
    for name, values, marks in zip(names, columns.T, found.T, strict=True):
        points = [complex(each.t, each.value) for each in outliers if each.output == name]
        rows = np.flatnonzero(np.isin(values, np.imag(points)))
        marks[rows] = np.isin(times[rows] + 1j * values[rows], points)
    return found


def _bridged(samples: Samples, bad: Mask) -> Samples:
    """With each `bad` value of an input on the line between its neighbours in the same record."""
    inputs, places = samples.inputs.copy(), np.arange(len(bad)) + _APART * samples.owner
    for values, marks in zip(inputs.T, bad.T, strict=True):
        values[marks] = np.interp(places[marks], places[~marks], values[~marks])
    return replace(samples, inputs=inputs)


def _misfit(found: Solution) -> float:
    """The largest share of an output or equation that is unexplained, beyond plain noise."""
    if (fitted := found.fitted) is None:
        return 0.0 if found.estimate.ok else np.inf
    error = 0.0 if fitted.equation_error is None else float(fitted.equation_error.max())
    noises = describe_noise(fitted).values()
    return max([error, *(each.share for each in noises if not each.is_plain)])


def _explains(whole: Solution, part: Solution, aside: Mask, robust: bool) -> bool:
    """Whether the fit of every sample follows those set `aside`, and the others no worse."""
    if part.fitted is None or whole.fitted is None:
        return part.fitted is None and (bool(whole.estimate.ok) or not part.estimate.ok)
    if robust:  # that likelihood deals with them itself, once it starts from the right place
        return True
    before, after = part.fitted, whole.fitted
    if after.equation_error is not None:
        allowed = 0 if before.equation_error is None else 2 * before.equation_error
        if (after.equation_error > allowed).any():
            return False
    residuals = np.where(aside, 0, before.residuals())
    # Each sample put back is charged with an even part of what the sum of squares rose by.
    rise = np.nansum(after.residuals() ** 2 - np.nan_to_num(residuals) ** 2, axis=0)
    rise = (rise / before.noise**2).sum() / aside.sum()
    charged = np.where(aside, np.sqrt(max(rise, 0)) * before.noise, residuals)
    return not gross(charged, after.curve, aside, before.unknowns, left=True).any()
