"""The stages of a fit.

1. `prepare` a record's case: check its samples, and choose a route and an interpolation.
2. `solve` a list of cases: a first attempt at each, without the data's own spikes, and then
   further attempts for as long as a diagnosis of the residuals calls for them. See `revisions`.
3. `report` a case: widen its errors, gather the findings, and turn those into sentences.

`fit` takes one case through them, and solves each attempt alone. `fit_many` takes a chunk of cases,
and solves a whole round of attempts at once.
"""

import dataclasses
import logging
from typing import Any

import numpy as np

from jaxident import deadline
from jaxident.diagnostics import findings
from jaxident.diagnostics.dependence import dependent_terms
from jaxident.diagnostics.identifiability import entangled
from jaxident.diagnostics.interpolation import likely_interpolation
from jaxident.diagnostics.outliers import suspects_in_data
from jaxident.diagnostics.recording import recording_faults
from jaxident.errors import InputError
from jaxident.estimators import WeakForm
from jaxident.estimators.base import MisfitWarning
from jaxident.fitting.attempts import Route, is_default, solve_alone
from jaxident.fitting.case import Case, Choices, as_places
from jaxident.fitting.noise_options import check_formulas_can_be_positive
from jaxident.fitting.options import Request, check_enough_samples, restricted
from jaxident.fitting.result import Fit
from jaxident.fitting.revisions import Attempter, revise
from jaxident.model import Status
from jaxident.model.censoring import censor, check_some_exact
from jaxident.model.checked import Checked
from jaxident.model.interpolation import is_named
from jaxident.model.model import fix
from jaxident.model.parameters import ParameterTable, listed_names
from jaxident.shooting.task import Task

log = logging.getLogger(__name__)


def fit_alone(request: Request, checked: Checked) -> Fit:
    table = request.refinement.table(request.free, checked.labels, request.each)
    case = _without_dependent_terms(prepare(request, checked, table))
    solve([case], lambda attempts: [solve_alone(a, request.method, case.names) for a in attempts])
    return report(case)


def prepare(request: Request, checked: Checked, table: ParameterTable) -> Case:
    model, (samples, labels, warnings) = request.free, checked
    samples = censor(model, samples, request.below, request.above)
    check_some_exact(model, samples)
    check_enough_samples(model, samples, table)
    check_formulas_can_be_positive(model, samples)
    task = Task(model, samples, request.refinement, table)
    if samples.limits is not None:
        if not request.may_refine:
            raise InputError(
                f"The method {request.method.name} cannot use a limit of detection, as in below, "
                "above or a cell such as <0.1. Use the default method, or add refine."
            )
        request = request._replace(refines=True)
    kind = request.refinement.interpolation
    if model.interpolated and not is_named(kind):
        kind = likely_interpolation(samples, model.is_interpolated)
    if is_default(request.method) and not model.is_linear:
        route = Route.SEARCH
    else:  # the weak form would see only the mean of each set of replicates
        replicated = type(request.method) is WeakForm and not samples.distinct.all()
        request = request._replace(refines=request.refines or replicated)
        route = Route.REFINE if request.refines else Route.METHOD
    names = listed_names(model, request.each, labels)
    return Case(request, task, labels, names, [*warnings, *request.warnings], Choices(route, kind))


def _without_dependent_terms(case: Case) -> Case:
    """No method can fit a linear model's redundant terms, so their parameters are held at 0."""
    request, model, samples = case.request, case.task.model, case.task.samples
    if not model.is_linear or request.each or not (found := dependent_terms(model, samples.record)):
        return case
    if model.jumps.timed and type(request.method) is WeakForm:
        # A pulse between two samples is in no sample's terms, but a simulation feels it.
        choices = case.choices._replace(route=Route.REFINE)
        return dataclasses.replace(case, request=request._replace(refines=True), choices=choices)
    if len(found) == len(model.parameters):
        raise InputError(" ".join(map(str, found)))
    model = fix(model, {each.redundant: 0.0 for each in found})
    task = Task.of(model, samples, restricted(request.refinement, model))
    notes = [*case.notes, *found]
    return dataclasses.replace(case, task=task, names=list(model.parameters), notes=notes)


def solve(cases: list[Case], attempter: Attempter) -> list[Case]:
    """Give each case its final solution. Returns them, less any that `attempter` gave up on."""
    if cases[0].request.sets_aside:
        suspects = suspects_in_data([case.task.samples for case in cases])
        for case, aside in zip(cases, suspects, strict=True):
            case.choices = case.choices._replace(aside=as_places(aside))
    for case in cases:
        route, kind, aside, *_ = case.choices
        log.info(
            "Record %s: beginning with %s, %s inputs and %d spike(s) set aside",
            *(case.labels[0], route.value, kind, len(aside)),
        )
        case.tried.add(case.choices)
    solved = []
    for case, first in zip(cases, attempter([c.attempt(c.choices) for c in cases]), strict=True):
        if first is not None:
            case.solution = first
            solved.append(case)
    return revise(solved, attempter)


def report(case: Case) -> Fit:
    request, solution, outliers = case.request, case.solution, case.outliers
    model, task, errors = request.model, solution.task, solution.errors
    found = _findings(case, outliers)
    dependent = [each for each in found if isinstance(each, findings.DependentTerms)]
    names = listed_names(model, request.each, case.labels)
    fixed = {n: request.fixed.get(n, request.fixed.get(n.partition("[")[0])) for n in names}
    fixed = {name: value for name, value in fixed.items() if value is not None}
    values = dict(zip(case.names, solution.params.tolist(), strict=True)) | fixed
    starts = [] if solution.states is None else solution.states[task.samples.firsts].tolist()
    noise = [] if solution.noise is None else solution.noise.tolist()
    height = solution.height if solution.converged or solution.stopped_short else None
    return Fit(
        model=model,
        params={name: values.get(name, 0.0) for name in names},
        covariance=_covariance_of_all(errors.covariance, case.names, names, dependent),
        ok=solution.status == Status.OK and not dependent,
        warnings=list(map(str, found)),
        samples=int((~np.isnan(task.samples.outputs)).any(axis=1).sum()),
        records=len(case.labels),
        degrees_of_freedom=errors.degrees_of_freedom,
        noise=dict(zip(model.outputs, noise, strict=False)),
        starts=[dict(zip(model.states, start, strict=True)) for start in starts],
        fixed=tuple(fixed),
        each=request.each,
        labels=tuple(case.labels),
        by=request.by,
        sigma=dict(request.sigma or {}),
        below=dict(request.below),
        above=dict(request.above),
        censored=0 if task.samples.sides is None else int(np.count_nonzero(task.samples.sides)),
        log_likelihood=height,
        aic=None if height is None else 2 * (_unknowns(task) - height),
        outliers=tuple(outliers),
        input_noise=errors.input_noise,
        misfit=any(isinstance(each, findings.Misfit | MisfitWarning) for each in found),
        lead=None if solution.search is None else min(float(solution.search.lead), 1e6),
        **_how_it_was_fitted(case),
        **_beyond_the_errors(found, names),
    )


def _findings(case: Case, outliers: list[findings.Outlier]) -> list[findings.Finding | str]:
    solution, cause = case.solution, case.solution.errors.cause
    found = [*case.notes]
    if outliers:
        found.append(findings.SetAside(outliers, len(case.labels) > 1))
    if solution.fitted is not None:
        found += recording_faults(solution.fitted, flawed=cause is not None)
    own: list[findings.Finding | str] = [*solution.remarks, *solution.caveats()]
    if case.choices.route.searches and solution.search is None and solution.converged:
        own.append(findings.SearchMissed())
    if cause:  # a method on its own can only say that it does not fit, and the residuals say why
        own = [each for each in own if not isinstance(each, MisfitWarning)]
        own = [*own, cause] if solution.is_maximum else [cause, *own]
    elif solution.status != Status.OK and not own:
        own = [f"The fit failed: {solution.status.message}."]
    # This takes the method's own errors: an offset's bias ties together parameters that the data
    # do separate. A bent profile says the same more exactly.
    if not any(isinstance(each, findings.NonQuadratic | findings.OnBound) for each in own):
        tied = entangled(case.names, solution.params, solution.covariance)
        own = [*own, tied] if tied else own
    if (limit := deadline.current()) and limit.reached:
        own = [each for each in own if not isinstance(each, findings.SearchUnfinished)]
        own.append(findings.OutOfTime(None if limit.interrupted else limit.seconds))
    return found + own


def _how_it_was_fitted(case: Case) -> dict[str, Any]:
    request, solution, kind = case.request, case.solution, case.choices.interpolation
    method, settings, refinement = solution.method, solution.settings, None
    if solution.is_maximum:
        method = request.name or f"{method}, then maximum likelihood"
        refinement = request.refinement_with(kind)
    if case.task.model.interpolated and np.ptp(case.task.samples.inputs, axis=0).any():
        settings = settings | (
            {} if is_named(request.refinement.interpolation) else {"interpolation": kind}
        )
    return {
        "method": method,
        "settings": settings,
        "refinement": refinement,
        "interpolation": str(kind),
    }


def _beyond_the_errors(found: list[findings.Finding | str], names: list[str]) -> dict[str, Any]:
    loose, alternatives = set(), ()
    for each in found:
        if isinstance(each, findings.OnBound):
            loose.add(each.name)
        elif isinstance(each, findings.NonQuadratic):
            loose.update(each.names)
        elif isinstance(each, findings.OtherOptima):
            alternatives = tuple(each.others)
    return {"untidy": tuple(name for name in names if name in loose), "alternatives": alternatives}


def _covariance_of_all(
    covariance: np.ndarray,
    fitted: list[str],
    names: list[str],
    dependent: list[findings.DependentTerms],
) -> np.ndarray:
    """Among all of the model's parameters: zero for one that is fixed, infinite if dependent."""
    if fitted == names and not dependent:
        return covariance.copy()
    whole, places = np.zeros((len(names),) * 2), [names.index(name) for name in fitted]
    whole[np.ix_(places, places)] = covariance
    for index in (names.index(name) for each in dependent for name in each.parameters):
        whole[index, :] = whole[:, index] = 0
        whole[index, index] = np.inf
    return whole


def _unknowns(task: Task) -> int:
    """With each noise level that was not given."""
    return round(task.table.unknowns + task.has_level.sum())
