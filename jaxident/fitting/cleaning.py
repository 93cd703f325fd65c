"""The solution without gross outliers, and with the interpolation that the data prefer."""

import dataclasses
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxident.errors import InputError
from jaxident.estimators.shooting.settings import Refinement
from jaxident.estimators.shooting.task import Task
from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.fitting.inputs import better_interpolation
from jaxident.fitting.solution import Recipe, Solution
from jaxident.inference.influence import Fitted
from jaxident.inference.outliers import Mask, gross, spikes, suspects, transients, turning_points
from jaxident.model import Model
from jaxident.model.parameters import Table
from jaxident.model.samples import Samples
from jaxident.text import counted, listing

_ROUNDS = 4  # of setting aside and refitting, since a large outlier hides smaller ones
_MOST = 0.2  # of an output's samples: more are no outliers
_RESCUES = 3  # samples left out, one after another, to see whether a failed fit then succeeds
_RULES = 0.5  # of the sum of squares
_ABSURD = 1e6  # times the largest other sample: an overflow code, which no fit need try
_WORSE = 1.5  # times the noise of a fit, even a failed one, at which its rival is no better
_NAMED = 5  # in the warning


class Outlier(NamedTuple):
    """A sample that was set aside: its record's label, its time, its output and its value."""

    record: str
    t: float
    output: str
    value: float


def solve_cleanly(
    recipe: Recipe,
    model: Model,
    samples: Samples,
    refinement: Refinement,
    table: Table,
    *,
    sets_aside: bool,
    interpolates: bool,
) -> tuple[Solution, Mask | None]:
    """Spikes are left out at first, so that they mislead nothing. The model then judges them."""
    solved: dict[bytes, Solution] = {}

    def solve(aside: Mask | None, near: Solution | None) -> Solution:
        key = b"" if aside is None else np.flatnonzero(aside).tobytes()
        if key not in solved:
            found = recipe.solve(Task(model, without(samples, aside), refinement, table), near)
            solved[key] = _interpolated(recipe, found) if interpolates else found
        return solved[key]

    if not sets_aside:
        return solve(None, None), None
    aside = _few(spikes(samples.outputs, samples.starts), samples)
    found = solve(aside, None)
    if found.fitted is None and not found.estimate.ok and found.maximum is None:
        # In a short record an outlier can ruin the fit, and yet be no larger than the motion.
        for more in islice(turning_points(found.task.samples.outputs, samples.starts), _RESCUES):
            more = _few(more if aside is None else more | aside, samples)
            if (rescued := solve(more, None)).fitted is not None:
                aside, found = more, rescued
                break

    robust = refinement.likelihood == "student-t"
    tried = np.zeros(samples.outputs.shape, bool)
    for _ in range(0 if robust else _ROUNDS):
        if found.fitted is None:
            break
        tried |= False if aside is None else aside
        wanted, misled = _judged(found.fitted, samples, aside, tried)
        if wanted is aside or np.array_equal(wanted, aside):
            break
        aside, found = wanted, solve(wanted, None if misled else found)
    if aside is None:
        return found, None

    if np.abs(samples.outputs[aside]).max() > _ABSURD * np.nanmax(
        np.abs(found.task.samples.outputs)
    ):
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
    return _few(wanted, samples), misled and bool(
        (fitted.noise > GROSS * np.sqrt(fitted.task.single.spreads)).any()
    )


def without(samples: Samples, aside: Mask | None) -> Samples:
    if aside is None:
        return samples
    return dataclasses.replace(samples, outputs=np.where(aside, np.nan, samples.outputs))


def named(aside: Mask | None, samples: Samples, model: Model, labels: list[str]) -> list[Outlier]:
    rows, columns = np.nonzero(aside) if aside is not None else ([], [])
    records = np.searchsorted(samples.firsts, rows, side="right") - 1
    return [
        Outlier(labels[k], float(samples.times[i]), model.outputs[j], float(samples.outputs[i, j]))
        for k, i, j in zip(records, rows, columns, strict=True)
    ]


def marked(outliers: Sequence[Outlier], samples: Samples, model: Model) -> Mask | None:
    """Where `outliers` lie in `samples`. Other data do not have those values at those times."""
    if not outliers:
        return None
    aside = np.zeros(samples.outputs.shape, bool)
    for name, values, marks in zip(model.outputs, samples.outputs.T, aside.T, strict=True):
        points = [complex(each.t, each.value) for each in outliers if each.output == name]
        rows = np.flatnonzero(np.isin(values, np.imag(points)))
        marks[rows] = np.isin(samples.times[rows] + 1j * values[rows], points)
    return aside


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


def _few(aside: Mask, samples: Samples) -> Mask | None:
    if not aside.any():
        return None
    aside = aside & (aside.sum(axis=0) <= _MOST * (~np.isnan(samples.outputs)).sum(axis=0))
    return aside if aside.any() else None


def _interpolated(recipe: Recipe, found: Solution) -> Solution:
    """Refit while the data prefer another kind. A poor fit may point to the second best."""
    for tried in range(2):
        task, kind = found.task, found.fitted and better_interpolation(found.fitted)
        if not (tried or found.estimate.ok or found.maximum):  # the wrong kind may be why it failed
            kind = "hold" if task.refinement.interpolation == "cubic" else "cubic"
        if not kind:
            break
        refinement = dataclasses.replace(task.refinement, interpolation=kind)
        rival = recipe.solve(dataclasses.replace(task, refinement=refinement), found)
        if not rival.estimate.ok or _noise(rival) > _noise(found) * _WORSE:
            break
        found = rival
    return found


def _noise(found: Solution) -> float:
    return np.nan if found.estimate.noise is None else float(np.prod(found.estimate.noise))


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
