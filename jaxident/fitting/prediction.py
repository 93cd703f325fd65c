"""What a fit predicts for a record, and how far that lies from what was measured."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from jaxident.errors import FitError, InputError, unknown_name
from jaxident.fitting.case import cleaned
from jaxident.fitting.fit_data import FitData
from jaxident.fitting.free_run import FreeRun, Run, Vector
from jaxident.integrate.steady import NO_STEADY_STATE
from jaxident.model import Model
from jaxident.model.censoring import censor, read_limits
from jaxident.model.columns import check_finite, has_column, read_outputs, read_signals, read_times
from jaxident.model.interpolation import Interpolation
from jaxident.model.rows import filled, gives_dose, in_order
from jaxident.model.samples import Samples
from jaxident.model.tables import Part, as_tables, column_names, lookup, own_label, split_records
from jaxident.numerics.checks import named_numbers
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.settings import Refinement
from jaxident.shooting.task import Task

GivenStart = Mapping[str, float] | Sequence[float] | None

_UNSETTLED = 1e-2  # of the states' range
_KNOWN_STARTS = 3


class Prediction(NamedTuple):
    """A record's usable `rows` in order of time, and the model's `start` and `run` over them.

    `names` are those of the parameters that hold for this record.
    """

    part: Part
    rows: Int[np.ndarray, " samples"]
    names: list[str]
    runner: FreeRun
    start: Vector
    run: Run
    set_aside: Float[np.ndarray, "samples outputs"]  # the fit's outliers, and NaN elsewhere

    @property
    def times(self) -> Vector:
        return self.runner.task.samples.times

    @property
    def measured(self) -> Float[np.ndarray, "samples outputs"]:
        """NaN where it was not given or not needed."""
        return self.runner.task.samples.outputs

    @property
    def errors(self) -> Float[np.ndarray, "samples outputs"]:
        """The run less the samples. There is none where both lie beyond the same limit."""
        errors, sides = self.run.outputs - self.measured, self.runner.task.samples.sides
        return errors if sides is None else np.where(sides * errors > 0, 0, errors)

    @property
    def diverged_at(self) -> float | None:
        lost = np.isnan(self.run.states).any(axis=1)
        return float(self.times[np.argmax(lost)]) if lost.any() else None

    @property
    def unsettled(self) -> bool:
        return self.run.change > _UNSETTLED


def records_of(fit: FitData, data: Any) -> list[Part]:
    """A long table is split as the fitted one was."""
    long = fit.by is not None and all(fit.by in column_names(table) for table in as_tables(data))
    parts = split_records(data, fit.by if long else None)
    if fit.each:  # an empty record was left out of the fit, and has no parameters of its own
        parts = [
            part for part in parts if part.label in fit.labels or not _is_empty(fit, part)
        ] or parts
    # A place in a list identifies a record only if the list is the fitted one.
    named = long or all(own_label(part.table) is not None for part in parts)
    if fit.each and not named and len(fit.labels) > 1 and (fit.by or len(parts) != len(fit.labels)):
        fix = f"the column {fit.by}" if fit.by else f"all {len(fit.labels)}, in the fitted order"
        raise InputError(
            f"Each record has its own {', '.join(fit.each)}, and these data do not say which "
            f"record they are. Give {fix}."
        )
    return parts


def _is_empty(fit: FitData, part: Part) -> bool:
    if not any(has_column(fit.model, part.table, name) for name in fit.model.outputs):
        return False
    outputs = read_outputs(fit.model, part.table, len(read_times(part.table)))[part.rows]
    return bool((~np.isnan(outputs)).any(axis=1).sum() < 2)


def predict(
    fit: FitData,
    part: Part,
    start: GivenStart,
    warmup: int | None,
    *,
    score: bool,
    model: Model | None = None,
) -> Prediction:
    """The outputs are those of `model`, by default the fit's."""
    fitted, names = fit.model, _parameter_names(fit, part)
    params = np.array([fit.params[name] for name in names])
    if not np.isfinite(params).all():
        raise FitError("The fit failed and has no parameters to simulate with. See its warnings.")
    # A start that leaves out the states with initial conditions is the rest of those conditions.
    completes = (
        isinstance(start, Mapping) and fitted.given_states and not {*start} & {*fitted.given_states}
    )
    given = start is not None and not completes
    need = "the measured output" if score else None
    if not score and start is None and set(fitted.states) - set(fitted.given_states):
        need = "which gives the start state unless start= does"
    rows, whole, count = _samples(fitted, part, warmup, need)
    samples = cleaned(censor(fitted, whole, fit.below, fit.above), fit.outliers, fitted)
    fixed = dict(zip(fitted.parameters, params.tolist(), strict=True))
    refinement = Refinement(
        likelihood=_likelihoods_for_the_start(fit, samples),
        fixed=fixed,
        interpolation=cast(Interpolation, fit.interpolation),
    )
    with float64_on_cpu(), progress("Simulating"):
        runner = FreeRun(Task.of(fitted, samples, refinement))
        if start is None:
            known = [
                np.array([each.get(name, 0.0) for name in fitted.states])
                for each in _own_starts(fit, part)
            ]
            state = runner.fit_start(count, [each for each in known if np.isfinite(each).all()])
        else:
            zeros = dict.fromkeys(fitted.given_states, 0.0)
            values = start if given else {**zeros, **cast(Mapping, start)}
            state = np.array(named_numbers("start value", values, fitted.states))
        run = runner.solve(model := model or fitted, state, samples.times, given=given)
    if model.changes:  # which the start has none of, nor a row that only gives a dose
        origin = (whole.times if given else runner.task.origins)[0]
        unused = (whole.times <= origin) | gives_dose(model, whole.inputs)
        run.outputs[np.ix_(unused, np.isin(model.outputs, model.changes))] = np.nan
    set_aside = np.where(np.isnan(samples.outputs), whole.outputs, np.nan)
    return Prediction(part, rows, names, runner, state, run, set_aside)


def _samples(
    model: Model, part: Part, warmup: int | None, need: str | None
) -> tuple[Int[np.ndarray, " samples"], Samples, int]:
    """The table's usable rows in order of time, their samples, and how many are in the warm-up.

    The outputs are NaN unless there is a `need` for them, which an error would name.
    """
    table, times = part.table, read_times(part.table)
    rows = np.arange(len(times))[part.rows]
    inputs = read_signals(table, model.inputs, "an input of the equation", len(times))
    check_finite(part, ("t", *model.inputs), np.column_stack([times[rows], inputs[rows]]))
    inputs[rows] = filled(model, times[rows], inputs[rows])
    if warmup is not None and not (isinstance(warmup, int | np.integer) and 0 < warmup < len(rows)):
        raise InputError(
            f"warmup is a number of samples, from 1 to {len(rows) - 1}, not {warmup!r}."
        )
    rows = rows[np.argsort(times[rows], kind="stable")]
    usable = ~(np.isnan(times[rows]) | np.isnan(inputs[rows]).any(axis=1))
    count, rows = int(usable[:warmup].sum()), rows[usable]
    if len(rows) < (2 if model.start_time is None else 1):
        raise InputError("A simulation needs at least two times, each with all of its inputs.")
    outputs, limits = np.full((len(times), len(model.outputs)), np.nan), None
    if not any(has_column(model, table, name) for name in model.outputs):
        if need:
            lookup(table, model.outputs[0], need)  # its error lists the columns
    elif need or (model.changes and model.doses):  # a dose's row counts only if it has a sample
        outputs = read_outputs(model, table, len(times))
        check_finite(part, model.outputs, outputs[part.rows])
        limits = read_limits(model, table, outputs)
    own, *columns = in_order(model, times[rows], outputs[rows], inputs[rows])
    rows, starts = rows[own], np.arange(len(own)) == 0
    samples = Samples(*columns, starts=starts, limits=None if limits is None else limits[rows])
    return rows, samples, int((own < count).sum())


def _likelihoods_for_the_start(fit: FitData, samples: Samples) -> dict[str, str]:
    """The fit's own where counts, limits or a formula shape the noise, and else least squares."""
    kinds = (fit.refinement or Refinement()).likelihoods(fit.model)
    return {
        name: each.name
        for name, each, values in zip(fit.model.outputs, kinds, samples.outputs.T, strict=True)
        if (each.by_sample or samples.limits is not None)
        and not (each.is_robust or each.impossible(values).any())
    }


def simulate_records(fit: FitData, data: Any, start: GivenStart, warmup: int | None) -> Any:
    model = fit.model
    shown = model.measuring([*model.outputs, *model.observables[len(model.variables) :]])
    tables = [{"t": read_times(table)} for table in as_tables(data)]
    for each in _trusted(fit, data, start, warmup, score=False, model=shown):
        table = tables[each.part.source]
        columns = np.hstack([each.run.outputs, each.run.states]).T
        for name, values in zip((*shown.outputs, *model.states), columns, strict=True):
            table.setdefault(name, np.full(len(table["t"]), np.nan))[each.rows] = values
    return tables if isinstance(data, Sequence) else tables[0]


def score_records(
    fit: FitData, data: Any, start: GivenStart, warmup: int | None
) -> dict[str, float]:
    runs = _trusted(fit, data, start, warmup, score=True, model=fit.model)
    errors = np.concatenate([each.errors[warmup:] for each in runs])
    scores = {}
    for name, column in zip(fit.model.outputs, errors.T, strict=True):
        if np.isnan(column).all():
            raise InputError(
                f"{name} has no measured value to score. Give its column, or a longer record."
            )
        scores[name] = float(np.sqrt(np.nanmean(column**2)))
    return scores


def _parameter_names(fit: FitData, part: Part) -> list[str]:
    if fit.each and part.label not in fit.labels:
        raise InputError(
            f"{unknown_name('record', part.label, fit.labels)} Each has its own "
            f"{', '.join(fit.each)}, so give the fitted "
            f"records{f', with the column {fit.by}' * bool(fit.by)}."
        )
    return [f"{name}[{part.label}]" if name in fit.each else name for name in fit.model.parameters]


def _own_starts(fit: FitData, part: Part) -> list[dict[str, float]]:
    own = [
        start for start, label in zip(fit.starts, fit.labels, strict=False) if label == part.label
    ]
    return [*own, *fit.starts][:_KNOWN_STARTS]


def _trusted(
    fit: FitData, data: Any, start: GivenStart, warmup: int | None, *, score: bool, model: Model
) -> list[Prediction]:
    runs = [
        predict(fit, part, start, warmup, score=score, model=model)
        for part in records_of(fit, data)
    ]
    for run in runs:
        if run.diverged_at == run.times[0] and model.starts_at_rest:
            raise FitError(NO_STEADY_STATE)
        if run.diverged_at is not None:
            raise FitError(
                f"The simulation diverges near t = {run.diverged_at:.6g}. The fitted model is "
                "unstable from this start or under these inputs."
            )
    if any(run.unsettled for run in runs):
        warnings.warn(
            "The simulation still changes with the solver's step, as a chaotic system's does. "
            "Trust only its early part.",
            RuntimeWarning,
            stacklevel=4,
        )
    return runs
