"""A fitted experiment made repeatable: its model's curve, its noise, and its estimator."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident.batch.plan import BatchPlan, plan_batch
from jaxident.batch.trials import fit_trials
from jaxident.diagnostics.errors import against_sigma
from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.noise import describe_noise
from jaxident.diagnostics.responses import of_method, of_optima
from jaxident.errors import FitError, InputError
from jaxident.estimators import BY_NAME, Estimator, WeakForm
from jaxident.fitting.fit_data import FitData
from jaxident.fitting.revisit import optimum_of, task_of
from jaxident.fitting.solution import describe
from jaxident.integrate.accuracy import refinements
from jaxident.model import Estimate, Model, Record
from jaxident.model.model import fix
from jaxident.numerics.compilation import on_host
from jaxident.search.search import Search
from jaxident.shooting.covariance import covariance, identify, information, listed
from jaxident.shooting.problem import Point
from jaxident.shooting.rows import as_rows
from jaxident.shooting.stacking import stacked_forcing
from jaxident.shooting.task import Task

Outputs = Float[np.ndarray, "trials samples outputs"]
Inputs = Float[np.ndarray, "trials samples inputs"] | None

_SAME = 1.0  # standard errors: an estimate further from the fit is that of other data
_SAME_METHOD = 0.01  # and this, where the method is not iterated from the fit but run afresh
_MOST_CORRELATED = 0.99
_FINE, _JUMP_ROUNDS = 1e-9, 6  # the curve's tolerance, and the solvers that sharpen its jumps
# A batch holds about this many outputs and slopes, and a compiled one at most this many trials.
_NUMBERS, _COMPILED_TRIALS = 2**21, 32


class FittedNoise(NamedTuple):
    """Each sample's standard deviation, or NaN where nothing was measured, and each output's
    correlation from one sample to the next. The deviations are in units of the likelihoods'
    `scales`. `text` says what was found."""

    task: Task
    deviations: Float[np.ndarray, "samples outputs"]
    neighbours: Float[np.ndarray, " outputs"]
    input_levels: Float[np.ndarray, " inputs"]
    scales: Float[np.ndarray, "samples outputs"]
    text: str

    @staticmethod
    @np.errstate(all="ignore")
    def of(fitted: Fitted, input_noise: dict[str, float]) -> "FittedNoise":
        task, found = fitted.task, describe_noise([fitted])[0]
        known, weights = task.single.known, task.rows.weights
        levels = fitted.noise * np.where(known, against_sigma(fitted)[0] ** 0.5, 1)
        deviations = np.where(weights > 0, levels / weights, np.nan)
        neighbours, texts = np.zeros(len(levels)), []
        for column, name in enumerate(task.model.outputs):
            size = f"{_size(fitted, column, levels[column])} in {name}"
            if (noise := found.get(column)) and noise.is_unequal:
                deviations[noise.rows, column] *= noise.deviations
                size += ", growing with the signal" if noise.power else ", unequal in time"
            if noise and noise.is_correlated() and not input_noise:  # which would be its cause
                neighbours[column] = np.clip(noise.correlation.neighbours, 0, _MOST_CORRELATED)
                size += f", correlated by {neighbours[column]:.2f}"
            texts.append(size)
        texts += [f"{level:.3g} in the input {name}" for name, level in input_noise.items()]
        inputs = np.array([input_noise.get(name, 0.0) for name in task.model.inputs])
        texts += ["censored at the limits"] * (task.samples.limits is not None)
        text = f"{describe(task.refinement)['likelihood']}: {'; '.join(texts)}"
        scales = np.ones_like(deviations) if fitted.scales is None else fitted.scales
        return FittedNoise(task, deviations, neighbours, inputs, scales, text)

    def draw(
        self, curve: np.ndarray, streams: list[np.random.Generator], count: int
    ) -> tuple[Outputs, Inputs]:
        """The next `count` trials. With a stream for the inputs and each output, batches agree."""
        samples, likelihoods = self.task.samples, self.task.likelihoods
        draws = np.stack(
            [
                each.draw(stream, (count, len(curve)))
                for each, stream in zip(likelihoods, streams[1:], strict=True)
            ],
            axis=-1,
        )
        for column in np.flatnonzero(self.neighbours):
            seen = np.flatnonzero(~np.isnan(self.deviations[:, column]))
            for rows in np.split(seen, np.flatnonzero(np.diff(samples.owner[seen])) + 1):
                own = draws[:, rows, column]
                draws[:, rows, column] = _autoregression(own, self.neighbours[column])
        draws *= self.deviations
        outputs = np.stack(
            [
                each.perturb(curve[:, j], self.scales[:, j], draws[..., j])
                for j, each in enumerate(likelihoods)
            ],
            axis=-1,
        )
        if samples.limits is not None:
            outputs = np.clip(outputs, samples.limits[..., 0], samples.limits[..., 1])
        if not self.input_levels.any():
            return outputs, None
        draws = streams[0].standard_normal((count, *samples.inputs.shape))
        return outputs, samples.inputs + self.input_levels * draws


def _size(fitted: Fitted, column: int, level: float) -> str:
    likelihood, known = fitted.task.likelihoods[column], fitted.task.known[column]
    scale = 1 if fitted.scales is None else fitted.scales[0, column]
    if likelihood.is_count:
        return f"{level:.3g} times Poisson's" if known else f"a dispersion of {scale:.3g}"
    return f"{level:.3g} times sigma" if known or likelihood.formula else f"{level * scale:.3g}"


class Experiment(NamedTuple):
    """`own` is the estimate of the parameters `names` from the real data, with the method's own
    errors, and `curve` the outputs that they give. `refit` takes up to `batch` trials."""

    names: list[str]
    own: Estimate
    curve: Float[np.ndarray, "samples outputs"]
    noise: FittedNoise
    refit: Callable[[Outputs, Inputs], Estimate]
    batch: int


def experiment_of(
    fit: FitData, data: Any, method: Estimator | None, pilot: np.random.Generator
) -> Experiment:
    """`pilot` draws the record that a method is tuned on. Call it in float64."""
    task = task_of(fit, data)
    batch = max(1, _NUMBERS // (task.samples.outputs.size * (task.table.low.shape[1] + 1)))
    if "likelihood" not in fit.settings:
        return _by_method(fit, task, method, pilot, min(batch, _COMPILED_TRIALS))
    optimum = optimum_of(fit, task)
    problem, local = optimum.problem, optimum.local
    spread = covariance(information(problem, local))[0]
    own = Estimate(listed(problem, local.point.values), spread, np.int32(0))  # pyright: ignore[reportArgumentType]
    if not _reproduces(fit, list(fit.params), own, _SAME):
        raise InputError(
            "These data have another optimum than the fit. Give the data that were fitted."
        )
    one = optimum.take(None)
    (fitted,) = of_optima([task], one, identify(problem, one.local))
    noise = FittedNoise.of(fitted, fit.input_noise)
    # Of two optima that fit a trial equally, the one that was reported counts.
    task = task.replace(table=dataclasses.replace(task.table, guess=optimum.point.values))
    plan = plan_batch(task, optimum, None, _search_of(fit), pools=False)
    # The trials are drawn from the model, so none is a blank, and flaws in their noise are meant.
    plan = dataclasses.replace(plan, expects_signal=False, expects_fit=False)
    return Experiment(
        list(fit.params), own, fitted.curve, noise, partial(_refit, task, plan), batch
    )


def _search_of(fit: FitData) -> Search | None:
    """As much of any search as the fit has kept."""
    if "agreed" not in fit.settings:
        return None
    rivals = np.reshape([list(each.values()) for each in fit.alternatives], (-1, len(fit.params)))
    return Search(0, 0, True, rivals, np.zeros(len(rivals)), fit.lead or 0)


def _refit(task: Task, plan: BatchPlan, outputs: Outputs, inputs: Inputs) -> Estimate:
    """Each trial is a lane of the solver that the fit compiled, so nothing is compiled again."""
    samples, problem = task.samples, plan.problem
    with np.errstate(all="ignore"):
        drawn = as_rows(
            samples.times, samples.starts, outputs, None, task.likelihoods, samples.limits
        )
    problem = problem.replace(rows=problem.rows._replace(values=drawn.values, sides=drawn.sides))
    if inputs is not None:
        trials = [task.replace(samples=dataclasses.replace(samples, inputs=u)) for u in inputs]
        problem = problem.replace(forcing=stacked_forcing(trials, task.interpolation))
        plan = dataclasses.replace(plan, expansion=None)
    outcome, spread, status = fit_trials(plan, problem, task.settings(problem), None)
    return Estimate(listed(problem, outcome.point.values), spread, status)


def _by_method(
    fit: FitData, task: Task, method: Estimator | None, pilot: np.random.Generator, batch: int
) -> Experiment:
    model = fix(fit.model, {name: fit.params[name] for name in fit.fixed})
    task = Task.of(model, task.samples, dataclasses.replace(task.refinement, fixed={}))
    names, record = list(model.parameters), task.samples.record
    for candidate in _candidates(fit, method):
        tuned, own = candidate.tune_and_estimate(model, record)
        if _reproduces(fit, names, own, _SAME_METHOD):
            break
    else:
        raise InputError(
            f"The method {fit.method} does not give the fit's estimates from these data. Give the "
            "data that were fitted, and with method= any estimator that has a function of your own."
        )
    reference = WeakForm(interpolation=task.refinement.interpolation)
    if (fitted := of_method(task, tuned, own)) is None:
        raise FitError(
            f"The method {fit.method} leaves no residuals here from which to take the noise. "
            "Fit with refinement, and bootstrap that."
        )
    states = (reference.estimate(model, record) if own.states is None else own).states
    curve = _free_run(task, np.asarray(own.params), np.asarray(states)[task.samples.firsts])
    noise = FittedNoise.of(fitted, fit.input_noise)

    outputs, inputs = noise.draw(curve, [pilot] * (1 + len(model.outputs)), 1)
    inputs = record.inputs if inputs is None else inputs[0]
    tuned = candidate.tune(model, Record(record.times, outputs[0], inputs, record.first))
    refit = partial(_padded, tuned, model, record, batch)
    return Experiment(names, jax.device_get(own), curve, noise, refit, batch)


def _candidates(fit: FitData, method: Estimator | None) -> list[Estimator]:
    """A fit reports the weak form's window and degree alike, whether they were given or chosen."""
    if method is None and fit.method not in BY_NAME:
        raise InputError(f"The fit used your own estimator, {fit.method}. Give it with method=.")
    if method is None:
        fields = {field.name for field in dataclasses.fields(BY_NAME[fit.method])}
        method = BY_NAME[fit.method](**{k: v for k, v in fit.settings.items() if k in fields})
    if not isinstance(method, WeakForm):
        return [method]
    choices = itertools.product((None, method.window), (None, method.degree))
    return [
        dataclasses.replace(method, window=window, degree=degree, interpolation=fit.interpolation)
        for window, degree in dict.fromkeys(choices)
    ]


def _reproduces(fit: FitData, names: list[str], estimate: Estimate, share: float) -> bool:
    params, stderr = (np.array([each[name] for name in names]) for each in (fit.params, fit.stderr))
    apart = np.abs(np.asarray(estimate.params) - params)
    return bool((apart <= share * np.nan_to_num(stderr) + 1e-9 * np.abs(params)).all())


@np.errstate(all="ignore")
def _free_run(task: Task, params: np.ndarray, starts: np.ndarray) -> np.ndarray:
    problem, values = task.single, np.hstack([starts, np.tile(params, (len(starts), 1))])
    run = partial(problem.shoot_with, Point(values, starts))
    rounds = _JUMP_ROUNDS if task.model.jumps.rounded else 1
    *_, path = itertools.islice(refinements(task.model, run, _FINE), rounds)
    curve = problem.segments.by_row(path.outputs[:, 0])
    if not np.isfinite(curve).all():
        raise FitError(
            "The fitted model diverges when it runs freely, so the experiment cannot be simulated. "
            "Fit with refinement, and bootstrap that."
        )
    return curve


def _padded(
    method: Estimator, model: Model, record: Record, batch: int, outputs: Outputs, inputs: Inputs
) -> Estimate:
    """Every call has `batch` trials, so that one program serves."""
    lanes = np.minimum(np.arange(batch), len(outputs) - 1)
    inputs = None if inputs is None else inputs[lanes]
    found = on_host(_mapped)(method, model, record, outputs[lanes], inputs)
    return jax.tree.map(lambda part: part[: len(outputs)], found)


def _mapped(
    method: Estimator, model: Model, record: Record, outputs: Outputs, inputs: Inputs
) -> Estimate:
    def trial(drawn: tuple[Any, Any]) -> Estimate:
        inputs = record.inputs if drawn[1] is None else drawn[1]
        found = method.estimate(model, Record(record.times, drawn[0], inputs, record.first))
        return Estimate(found.params, found.covariance, found.status)

    if type(method) in BY_NAME.values():
        return jax.vmap(trial)((outputs, inputs))
    return jax.lax.map(trial, (outputs, inputs))  # it may call LAPACK: see `numerics.linalg`


def _autoregression(draws: Float[np.ndarray, "trials samples"], neighbours: float) -> np.ndarray:
    """Of first order, with the variance of `draws` from its first sample on."""
    from scipy.signal import lfilter  # slow to import

    draws[:, 1:] *= np.sqrt(1 - neighbours**2)
    return np.asarray(lfilter([1], [1, -neighbours], draws))
