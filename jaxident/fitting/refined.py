"""Two steps as one estimator: starting values, then maximum likelihood."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxident.batch.plan import BatchPlan, for_tracing, plan_batch
from jaxident.batch.trials import fit_trials
from jaxident.diagnostics import findings
from jaxident.errors import FitError, InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.base import ReportedSettings
from jaxident.fitting.attempts import as_start, is_default
from jaxident.fitting.maximum import maximise
from jaxident.fitting.solution import Solution, describe
from jaxident.integrate.forcing import tabulate
from jaxident.model import Estimate, Model, Record, Status, first_failure
from jaxident.model.samples import Samples
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.search.search import Search
from jaxident.shooting.covariance import listed
from jaxident.shooting.gauss_newton import Outcome, Settings
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.refit import TIE
from jaxident.shooting.rows import as_rows
from jaxident.shooting.settings import Refinement
from jaxident.shooting.solve import Optimum, Start
from jaxident.shooting.step import evaluate, step_from
from jaxident.shooting.task import Task, proposer

# Of single and of multiple shooting. They bound how long a bad trial holds up its batch.
_ITERATIONS = 40, 300


@dataclasses.dataclass(frozen=True)
class _Notes:
    """All are equal, so that a pilot with other sentences compiles nothing again."""

    sentences: tuple[str, ...] = dataclasses.field(compare=False)


class Refined(Estimator):
    """`first`, then maximum likelihood under `refinement`: for studies and for `vmap`.

    It takes any model. Where the default `first` cannot, each record searches for its own optimum
    from starts that `tune` prepares on a pilot record. Call `tune` before tracing `estimate`.
    A record that fails keeps its starting parameters, with a status that says why. Unlike `fit` and
    `fit_many`, it tries one kind of shooting, sets no outliers aside and does not widen its errors;
    `diagnostics["misfit"]` is near 1 where the residuals are white.

    A record is flagged if it misfits badly or is blank where the pilot was not, has other times, or
    has missing samples that the pilot did not prepare for. The tuned copy's `pilot_warnings` say
    what holds for every record, such as that two optima fit equally.

    Only `params` carries derivatives, in the Gauss–Newton approximation. Reverse mode covers the
    outputs; times and inputs need forward mode.
    """

    name: ClassVar[str] = "refined"
    first: Estimator = eqx.field(default_factory=WeakForm)
    refinement: Refinement = eqx.field(static=True, default_factory=Refinement)
    _plan: BatchPlan | None = eqx.field(default=None, repr=False)
    _notes: _Notes | None = eqx.field(static=True, default=None, repr=False, kw_only=True)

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
        task, first, start = Task.of(model, Samples.of(record), self.refinement), self.first, None
        if model.is_linear or not is_default(first):
            first, estimate = first.tune_and_estimate(model, record)
            start = as_start(task, estimate.params, estimate.states)
        with float64_on_cpu():
            optimum, search, pilot = maximise(task, start)
            if start is None and not np.isfinite(optimum.loss):
                raise FitError(
                    "The pilot record, on which the trials' search is prepared, could not be "
                    f"fitted. {pilot.remarks[0]}"
                )
            plan = for_tracing(plan_batch(task, optimum, start, search))
        notes = _Notes(_pilot_warnings(pilot, search) if start is None else ())
        tuned = dataclasses.replace(self, first=first, _plan=plan, _notes=notes)
        found = _as_estimate(pilot, optimum)
        if start is not None and not found.ok:
            found = dataclasses.replace(found, params=listed(task.single, start.values))
        return tuned, found

    @property
    def pilot_warnings(self) -> tuple[str, ...]:
        """What the pilot's fit says about every trial."""
        return self._notes.sentences if self._notes else ()

    def retry(self, model: Model, record: Record, estimate: Estimate) -> Estimate | None:
        assert self._plan is not None
        task, start = Task.of(model, Samples.of(record), self.refinement), None
        if self._plan.smoother is not None:
            untuned = WeakForm() if type(self.first) is WeakForm else self.first
            first = untuned.tune_and_estimate(model, record)[1]
            start = as_start(task, first.params, first.states)
        elif self._plan.search is None or estimate.status == Status.NON_FINITE:
            start = Start(np.asarray(self._plan.pilot.values, float), None, self._plan.scales)
        optimum, _, found = maximise(task, start)
        return _as_estimate(found, optimum)

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        return [] if estimate.ok else [str(findings.Failure(Status(int(estimate.status))))]

    def settings(self) -> ReportedSettings:
        chosen, plan = describe(self.refinement), self._plan
        if plan is not None:
            chosen["shooting"] = "multiple" if plan.problem.segments.chained else "single"
            chosen |= {"solver": "stiff"} if plan.problem.solver.stiff else {}
            if plan.smoother is None:
                return {"first": "pilot"} | chosen
        return {"first": self.first.name} | self.first.settings() | chosen


def _as_estimate(solution: Solution, optimum: Optimum) -> Estimate:
    diagnostics = {
        "degrees_of_freedom": solution.degrees_of_freedom,
        "misfit": optimum.local.assessment.misfit,
        "iterations": optimum.iterations,
        "step_error": optimum.step_error,
        "log_likelihood": solution.height,
    }
    status, rest = np.int32(solution.status), (solution.states, solution.noise, diagnostics)
    return Estimate(solution.params, solution.covariance, status, *rest)


def _pilot_warnings(pilot: Solution, search: Search | None) -> tuple[str, ...]:
    """What holds for the model and the design, and not for the pilot's noise alone."""
    found = [str(each) for each in pilot.remarks if not isinstance(each, findings.Failure)]
    tied = [] if search is None else search.rivals[np.abs(search.behind) < TIE]
    for caveat in pilot.caveats() if len(tied) else ():
        if isinstance(caveat, findings.OtherOptima):
            found.append(
                f"More than one optimum fits each record equally: for the pilot, {caveat.listed} "
                "as well as the one reported. The statistics may be those of the optimum that is "
                "not the truth. Give the method bounds to choose."
            )
    return tuple(found)


def _cast(plan: BatchPlan, dtype: Any) -> BatchPlan:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, plan)


def _problems(
    model: Model, refinement: Refinement, plan: BatchPlan, record: Record
) -> tuple[Problem, Problem]:
    """The plan's two problems, with the data of `record`."""
    starts = np.isin(np.arange(record.samples), plan.firsts)
    times = jnp.asarray(record.times)
    rows = as_rows(times, starts, jnp.asarray(record.outputs), None, plan.whole.likelihoods)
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


def _first_point(plan: BatchPlan, record: Record, first: Estimate) -> Point:
    assert plan.smoother is not None
    values, nodes = plan.pilot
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


@eqx.filter_jit
@jax.numpy_rank_promotion("allow")
def _refine(
    model: Model, refinement: Refinement, plan: BatchPlan, record: Record, first: Estimate | None
) -> Estimate:
    held = jax.lax.stop_gradient(record)
    problem, whole = _problems(model, refinement, plan, held)
    guess, dtype = first and _first_point(plan, held, first), record.outputs.dtype
    iterations = refinement.max_iterations or _ITERATIONS[problem.segments.chained]
    settings = Settings(iterations, refinement.tolerance, propose=proposer(refinement))
    unpooled = None if plan.pooling is None else whole
    outcome, spread, found = fit_trials(plan, problem, settings, guess, unpooled)
    assessment, start = outcome.best.assessment, guess or plan.pilot
    incomplete = plan.pooling is not None and (problem.rows.counts < record.samples).any()
    finite = jnp.isfinite(start.values.sum() + problem.rows.values.sum())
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
