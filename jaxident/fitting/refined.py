"""Two steps as one estimator: starting values, then maximum likelihood."""

import dataclasses
import warnings
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxident.errors import FitError, InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.fitting.maximum import Maximum, as_start, describe, failure, first_step, maximise
from jaxident.integrate.forcing import tabulate
from jaxident.model import Estimate, Model, Record, Status, first_failure
from jaxident.model.samples import Samples
from jaxident.numerics.backend import choose
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.shooting.batch_plan import BatchPlan, plan_batch, verdict
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import Outcome, Settings, blank, minimise
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.rows import as_rows
from jaxident.shooting.settings import Refinement
from jaxident.shooting.solve import Start
from jaxident.shooting.step import evaluate, step_from
from jaxident.shooting.task import Task, proposer

# Of single and of multiple shooting. They bound how long a bad trial holds up its batch.
_ITERATIONS = 40, 300
# A trial skips ahead if its first estimate is within this share of each parameter, and its optimum
# within this many squared standard errors of the pilot's for each unknown, where 2 is usual.
_AGREES, _LIKE_PILOT = 0.1, 25
_ASTRAY = 4  # a misfit that white residuals do not reach


class Refined(Estimator):
    """`first`, then maximum likelihood under `refinement`: for studies and for `vmap`.

    It takes any model. Where the default `first` cannot, `tune` searches for the optimum of its
    pilot record, and every other record starts from there. Call `tune` before tracing `estimate`.
    A trial that fails keeps its starting parameters, with a status that says why. For one record,
    `fit(..., refine=True)` tries harder. Of the estimate, only `params` carries derivatives.
    """

    name: ClassVar[str] = "refined"
    first: Estimator = eqx.field(default_factory=WeakForm)
    refinement: Refinement = eqx.field(static=True, default_factory=Refinement)
    _plan: BatchPlan | None = eqx.field(default=None, repr=False)

    def __check_init__(self) -> None:
        for name, kind in (("first", Estimator), ("refinement", Refinement)):
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"{name} must be a jaxident {kind.__name__}, not {value!r}.")

    def estimate(self, model: Model, record: Record) -> Estimate:
        if self._plan is None:
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(record)):
                raise InputError(
                    "Refined chooses its steps from data, which jit and vmap hide. Call "
                    "method.tune(model, record) on one record first, and trace the copy."
                )
            return self.tune(model, record).estimate(model, record)
        if record.samples != len(self._plan.times):
            raise InputError(
                f"Refined was tuned on {len(self._plan.times)} samples, but this record "
                f"has {record.samples}. Tune it again."
            )
        first = None
        if self._plan.smoother is not None:
            first = self.first.estimate(model, jax.lax.stop_gradient(record))
        plan = _cast(self._plan, record.outputs.dtype)
        return _refine(model, self.refinement, plan, record, first)

    def tune(self, model: Model, record: Record) -> Self:
        return self.tune_and_estimate(model, record)[0]

    def tune_and_estimate(self, model: Model, record: Record) -> tuple[Self, Estimate]:
        task = Task.of(model, Samples.of(record), self.refinement)
        tuned, first = first_step(self.first, task, record)
        with float64_on_cpu():
            start = None if first is None else as_start(task, first)
            pilot = maximise(task, start)
            if start is None:
                _check_pilot(pilot)
            plan = _cast(plan_batch(task, pilot.optimum, start), np.float64)
        estimate = pilot.estimate
        if first is not None and not estimate.ok:
            estimate = dataclasses.replace(first, status=estimate.status)
        return dataclasses.replace(self, first=tuned, _plan=plan), estimate

    def retry(self, model: Model, record: Record, estimate: Estimate) -> Estimate | None:
        assert self._plan is not None
        task = Task.of(model, Samples.of(record), self.refinement)
        if self._plan.smoother is None:
            start = Start(np.asarray(self._plan.pilot.values, float), None, self._plan.scales)
        else:
            untuned = WeakForm() if type(self.first) is WeakForm else self.first
            first = first_step(untuned, task, record)[1]
            start = None if first is None else as_start(task, first)
        return maximise(task, start).estimate

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        return [] if estimate.ok else [failure(Status(int(estimate.status)))]

    def settings(self) -> dict[str, bool | int | float | str]:
        chosen, plan = describe(self.refinement), self._plan
        if plan is not None:
            chosen["shooting"] = "multiple" if plan.problem.segments.chained else "single"
            chosen |= {"solver": "stiff"} if plan.problem.solver.stiff else {}
            if plan.smoother is None:
                return {"first": "pilot"} | chosen
        return {"first": self.first.name} | self.first.settings() | chosen


def _check_pilot(pilot: Maximum) -> None:
    if not np.isfinite(pilot.optimum.loss):
        raise FitError(
            "The pilot record, from whose fit every trial starts, could not be fitted. "
            f"{pilot.warnings[0]}"
        )
    for text in pilot.warnings:
        warnings.warn(
            f"Every trial starts from a fit of the pilot record. In that fit: {text}", stacklevel=2
        )


def _cast(plan: BatchPlan, dtype: Any) -> BatchPlan:
    """Every number as an array, so that another value needs no compilation."""

    def cast(leaf: Any) -> Any:
        leaf = leaf if eqx.is_array(leaf) else np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(cast, plan)


def _problems(
    model: Model, refinement: Refinement, plan: BatchPlan, record: Record
) -> tuple[Problem, Problem]:
    """The plan's two problems, with the data of `record`."""
    starts = np.isin(np.arange(record.samples), plan.firsts)
    times, logarithmic = jnp.asarray(record.times), refinement.likelihood == "log-normal"
    rows = as_rows(times, starts, jnp.asarray(record.outputs), None, logarithmic)
    forcing = tabulate(times, jnp.asarray(record.inputs), starts, refinement.interpolation)
    # The times are the pilot's, but a derivative with respect to them is kept.
    moved = times - plan.times
    origins = plan.whole.origins
    if model.start_time is None and refinement.start_time is None:
        origins = origins + moved[starts]
    whole = plan.whole.replace(model=model, rows=rows, forcing=forcing, origins=origins)
    if plan.pooling is not None:
        rows = plan.pooling(rows)
        rows = rows._replace(times=rows.times + moved[plan.nearest])
    return plan.problem.replace(model=model, rows=rows, forcing=forcing, origins=origins), whole


def _first_point(plan: BatchPlan, record: Record, first: Estimate | None) -> Point:
    values, nodes = plan.pilot
    if first is None or plan.smoother is None:
        return plan.pilot
    segments, table = plan.problem.segments, plan.problem.table
    guesses = [plan.smoother(record.outputs)]
    if first.states is not None:
        guesses.append(first.states[plan.nearest[segments.node_rows]].astype(nodes.dtype))
    for guess in guesses:
        nodes = jnp.where(jnp.isfinite(guess), guess, nodes)
    params = jnp.broadcast_to(first.params.astype(nodes.dtype), (len(values), len(first.params)))
    values = jnp.concatenate([nodes[segments.firsts], params], axis=1)
    values = jnp.clip(values, table.low, table.high)
    return Point(values, nodes.at[segments.firsts].set(values[:, : nodes.shape[1]]))


def _skip_ahead(
    plan: BatchPlan, problem: Problem, start: Point, first: Estimate | None
) -> tuple[Point, Any]:
    """The expansion's optimum and its distance, if any `first` estimate bears that out."""
    if plan.expansion is None:
        return start, 0.0
    point, distance = plan.expansion.predict(problem)
    if first is None:
        return point, distance
    params = listed(problem, point.values)
    agrees = jnp.abs(listed(problem, start.values) - params) <= _AGREES * jnp.abs(params)
    like_pilot = (distance > 0) & (distance**2 < _LIKE_PILOT * point.values.size)
    return choose(jnp, agrees.all() & like_pilot, (point, distance), (start, 0 * distance))


@eqx.filter_jit
@jax.numpy_rank_promotion("allow")
def _refine(
    model: Model, refinement: Refinement, plan: BatchPlan, record: Record, first: Estimate | None
) -> Estimate:
    held = jax.lax.stop_gradient(record)
    problem, whole = _problems(model, refinement, plan, held)
    start, dtype = _first_point(plan, held, first), record.outputs.dtype
    iterations = refinement.max_iterations or _ITERATIONS[problem.segments.chained]
    settings = Settings(iterations, refinement.tolerance, plan.scales, propose=proposer(refinement))
    nearer, approach = _skip_ahead(plan, problem, start, first)
    outcome = minimise(problem, blank(problem, nearer), settings._replace(approach=approach))
    assessment = outcome.best.assessment
    spread, singular = covariance(information(problem, outcome.best))
    incomplete = plan.pooling is not None and (problem.rows.counts < record.samples).any()
    finite = jnp.isfinite(start.values.sum() + problem.rows.values.sum())
    found = verdict(outcome, singular, plan.expects_fit and assessment.misfit > _ASTRAY)
    status = first_failure(
        ((held.times != plan.times).any(), Status.UNEVEN_TIMES),
        (incomplete | ~finite, Status.NON_FINITE),
        (found != 0, found),
    )
    ok = status == int(Status.OK)
    params = _optimum(record, model, refinement, plan, outcome)
    params = jnp.where(ok, params, listed(problem, start.values) if first is None else first.params)
    states, log_likelihood = _trajectory(plan, problem, whole, outcome.point)
    diagnostics = {
        "degrees_of_freedom": problem.noise.freedom.sum(),
        "misfit": assessment.misfit,
        "iterations": outcome.iterations,
        "step_error": assessment.error,
        "log_likelihood": log_likelihood,
    }
    noise = jnp.sqrt(assessment.variance).astype(dtype)
    return Estimate(params, jnp.where(ok, spread, jnp.nan), status, states, noise, diagnostics)


def _trajectory(
    plan: BatchPlan, problem: Problem, whole: Problem, point: Point
) -> tuple[Array, Array]:
    """Every sample's state, and the log-likelihood. Under `jit` they cost nothing unless used."""
    segments, rows = whole.segments, whole.rows
    path = whole.shoot(point, problem.begins)
    places = jnp.where(segments.inside, segments.rows, len(rows.times))
    states = jnp.zeros((len(rows.times), path.states.shape[1]), rows.times.dtype)
    return states.at[places].set(path.states.mT, mode="drop"), whole.log_likelihood(path)


@eqx.filter_custom_jvp
def _optimum(
    record: Record, model: Model, refinement: Refinement, plan: BatchPlan, outcome: Outcome
) -> Array:
    """The parameters found. They move with the record as one more Gauss–Newton step would."""
    return listed(plan.problem, outcome.point.values)


@_optimum.def_jvp
@jax.numpy_rank_promotion("allow")
def _optimum_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    record, model, refinement, plan, outcome = primals

    def step(record: Record) -> Array:
        # Pooled rows keep the estimate, but would smooth its dependence on each single sample.
        problem, whole = _problems(model, refinement, plan, record)
        path = whole.shoot(outcome.point, problem.begins)
        local = evaluate(whole, outcome.point, outcome.penalty_weight, path)
        local = jax.lax.stop_gradient(local)._replace(gradient=local.gradient)
        return listed(whole, step_from(whole, local, None).point.values)

    slope = eqx.filter_jvp(step, (record,), tangents[:1])[1]
    return listed(plan.problem, outcome.point.values), slope
