"""When and why a fit is repeated.

Each rule in `RULES` looks at a case's current solution, and may propose other choices together with
the test that their solution must pass to replace it. `revise` takes the first proposal that has not
been tried, makes that attempt, and starts again at the top of the list. It stops when no rule has
anything new to propose, after `MOST_REVISIONS`, or when time is up. If the fit came from a search
and has been revised since, one last attempt searches the final problem.

A clean record takes one attempt. Inside an attempt the task never changes, though the search tries
many starts, and shooting tries finer solvers.

To watch it decide, set the logger `jaxident` to `logging.INFO`.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxident import deadline
from jaxident.diagnostics import outliers
from jaxident.diagnostics.interpolation import (
    CLEARLY,
    KINDS,
    better_interpolation,
    likely_interpolation,
)
from jaxident.diagnostics.spikes import spikes
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.fitting.attempts import Attempt, Route, is_default
from jaxident.fitting.case import Case, Choices, as_places, bridged
from jaxident.fitting.solution import Solution
from jaxident.model import Status
from jaxident.model.interpolation import is_named
from jaxident.search.search import size_error
from jaxident.shooting.refit import AS_GOOD

log = logging.getLogger(__name__)

MOST_REVISIONS = 12
_SHORT = 100  # samples, in which the residuals cannot tell an error in the model from noise

# Solves a round of attempts. It may give up on some, by returning `None` for them.
Attempter = Callable[[list[Attempt]], Sequence[Solution | None]]


class Revision(NamedTuple):
    reason: str
    choices: Choices
    accepts: Callable[[Solution], bool]


def revise(cases: list[Case], attempter: Attempter) -> list[Case]:
    """Revise the cases side by side, so that each round's attempts are one batch.

    Returns the cases, less any that the `attempter` gave up on.
    """
    finished = []
    for rules in [RULES] * MOST_REVISIONS + [()]:
        proposals = [(case, _next_revision(case, rules)) for case in cases]
        finished += [case for case, revision in proposals if revision is None]
        pending, cases = [(case, revision) for case, revision in proposals if revision], []
        with deadline.searching():  # what is left would not see another attempt through
            if not pending or deadline.is_late():
                break
        rivals = attempter([case.attempt(revision.choices) for case, revision in pending])
        for (case, revision), rival in zip(pending, rivals, strict=True):
            case.tried.add(revision.choices)
            verdict = "given up"
            if rival is not None:
                cases.append(case)
                verdict = "rejected"
                if revision.accepts(rival):
                    case.solution, case.choices, verdict = rival, revision.choices, "accepted"
            log.info("Record %s: %s: %s", case.labels[0], revision.reason, verdict)
    return finished + cases


def _next_revision(
    case: Case, rules: Sequence[Callable[..., Iterator[Revision]]]
) -> Revision | None:
    """What was tried from fresh starts is not tried again locally."""
    for rule in (*rules, search_the_final_problem):
        for revision in rule(case):
            if not case.tried & {revision.choices, revision.choices.afresh}:
                return revision
    return None


def _nearby(case: Case, **changes: object) -> Choices:
    """The choices with some `changes`: local, if there is a maximum that fits to start from."""
    local = case.solution.is_maximum and case.solution.describes_data
    return case.choices._replace(local=local, **changes)  # pyright: ignore[reportArgumentType]


# The inputs between samples.


def take_the_preferred_interpolation(case: Case) -> Iterator[Revision]:
    """One step from the fit shows that another kind of interpolation fits clearly better."""
    current = case.solution
    if _chooses_interpolation(case) and current.fitted is not None:
        kind = better_interpolation(current.fitted, current.noises)
        if kind is not None:
            choices = _nearby(case, interpolation=kind)
            reason = f"the residuals prefer {kind} inputs"
            yield Revision(reason, choices, lambda r: r.converged and not _is_worse(r, current))


def try_the_other_interpolations(case: Case) -> Iterator[Revision]:
    """The wrong kind may be why the fit is poor, and one step from a poor fit shows little."""
    if _chooses_interpolation(case) and _is_in_doubt(case.solution):
        for kind in KINDS:
            choices = case.choices._replace(interpolation=kind, local=False)
            reason = f"the fit is in doubt, so try {kind} inputs from a fresh start"
            yield Revision(reason, choices, lambda rival: _is_far_better(rival, case.solution))


def bridge_spikes_in_the_inputs(case: Case) -> Iterator[Revision]:
    """A spike in an input may be a real pulse, so it goes only if the fit is far better for it."""
    samples, current = case.task.samples, case.solution
    if not (case.request.sets_aside and case.task.model.interpolated) or current.is_plain:
        return
    bad = outliers.few(spikes(samples.inputs, samples.starts), samples.inputs)
    bad = bad & case.task.model.is_interpolated[None]  # a dose is no spike
    if bad.any() and not case.choices.bridged:
        choices = case.choices._replace(bridged=as_places(bad), local=False)
        if _chooses_interpolation(case):  # the spikes may be why the inputs looked held
            kind = likely_interpolation(bridged(samples, bad), case.task.model.is_interpolated)
            choices = choices._replace(interpolation=kind)
        reason = "the fit is flawed, so try it without the spikes in the inputs"
        yield Revision(reason, choices, lambda rival: rival.unexplained < current.unexplained / 2)


# The method.


def refine_a_rough_weak_form(case: Case) -> Iterator[Revision]:
    """The weak form's polynomials do not follow a jump or a kink, in the equation or in a held
    input, and a few samples give them little to go on. A simulation is then the better method,
    provided that it fits to within the noise: otherwise the equation has errors of its own, which
    only the weak form allows for."""
    task, first = case.solution.task, case.solution
    if not _may_change_method(case) or not np.isfinite(first.params).all():
        return
    kinked = task.interpolation != "cubic" and bool(task.model.inputs)
    inexact = first.fitted is None or np.any(first.fitted.equation_error)
    short = len(task.samples.times) < _SHORT
    if not (
        right_sides(task.model).has_sharp_corners
        or (kinked and not first.is_plain)
        or (short and inexact)
    ):
        return

    def within_the_noise(rival: Solution) -> bool:
        if rival.status != Status.OK or rival.noise is None or first.noise is None:
            return False
        close = rival.noise < 1.2 * first.noise
        return all(
            noise.correlation.brief or not noise.is_correlated() or close[column]
            for column, noise in rival.noises.items()
        )

    choices = case.choices._replace(route=Route.REFINE, local=True)
    yield Revision("polynomials may not follow this record, so simulate", choices, within_the_noise)


def search_for_a_better_optimum(case: Case) -> Iterator[Revision]:
    """A maximum from one start that does not describe its data may be a false one. The search also
    stands in for a weak form that had too few samples. The higher likelihood wins."""
    current, request = case.solution, case.request
    stands_in = current.status == Status.TOO_FEW_SAMPLES and is_default(request.method)
    if (
        _may_search(case)
        and (request.refines or stands_in)
        and not request.refinement.max_iterations
    ):
        choices = case.choices._replace(route=Route.SEARCH, local=False)
        reason = "the fit does not describe its data, so search from fresh starts"
        yield Revision(reason, choices, lambda rival: _may_replace(rival, current))


def ask_for_a_second_opinion(case: Case) -> Iterator[Revision]:
    """Maximum likelihood was not asked for. So to replace the default method, a brief search must
    fit where that failed, or else leave nothing but noise."""
    current, request = case.solution, case.request
    hopeless = current.status in (Status.TOO_FEW_SAMPLES, Status.NO_SIGNAL)
    if not _may_search(case) or request.refines or hopeless or not is_default(request.method):
        return

    def fits(rival: Solution) -> bool:
        certain = rival.search is not None and bool(rival.search.certain)
        return rival.status == Status.OK and certain and (rival.is_plain or not current.converged)

    choices = case.choices._replace(route=Route.SECOND_OPINION, local=False)
    yield Revision("the weak form does not describe the data, so search briefly", choices, fits)


def search_the_final_problem(case: Case) -> Iterator[Revision]:
    """Once local revisions have moved the fit, the count of starts that agreed and the other
    optima would be those of another problem."""
    if case.choices.route.searches and case.solution.search is None:
        reason = "the problem has changed since the search, so search again"
        yield Revision(
            reason, case.choices.afresh, lambda rival: _may_replace(rival, case.solution)
        )


# Outliers. The data's own spikes are set aside before the first attempt.


def put_back_what_is_not_gross(case: Case) -> Iterator[Revision]:
    """The fit of the other samples shows that some of those set aside are within reach of it."""
    if (
        case.choices.aside
        and (fitted := case.solution.fitted) is not None
        and _judges_outliers(case)
    ):
        aside = as_places(outliers.proven(fitted, case.task.samples, case.aside))
        reason = f"only {len(aside)} of {len(case.choices.aside)} set aside are gross"
        if aside != case.choices.aside:
            yield Revision(reason, _nearby(case, aside=aside), lambda rival: rival.converged)


def set_suspects_aside(case: Case) -> Iterator[Revision]:
    """Some residuals stand out. They stay aside if the fit without them misses any grossly."""
    current, samples = case.solution, case.task.samples
    if (fitted := current.fitted) is None or not _judges_outliers(case):
        return
    screened = len(current.noises) == len(fitted.noise)
    if screened and not any(noise.stands_out for noise in current.noises.values()):
        return
    suspects = outliers.suspects_in_residuals(fitted, samples)
    aside = outliers.few(suspects | case.aside, samples.outputs)

    def some_prove_gross(rival: Solution) -> bool:
        fitted = rival.fitted
        return fitted is not None and bool(
            (outliers.proven(fitted, samples, aside) & suspects).any()
        )

    if (suspects & aside).any():
        reason = f"{suspects.sum()} residual(s) stand out, so try the fit without them"
        yield Revision(reason, _nearby(case, aside=as_places(aside)), some_prove_gross)


def see_if_the_model_follows_every_sample(case: Case) -> Iterator[Revision]:
    """Without the only samples of a transient, a fit cannot predict them. So those set aside get
    a fit of their own, which at a record's start cannot begin from the fit without them. A
    likelihood with heavy tails deals with outliers itself, once it starts from the right place."""
    current, samples = case.solution, case.task.samples
    if not case.choices.aside:
        return
    aside, sizes = case.aside, np.abs(samples.outputs)
    if sizes[aside].max() > 1e6 * np.nanmax(sizes[~aside]):  # an overflow code
        return
    pairs = zip(case.task.likelihoods, samples.outputs.T, strict=True)
    if any(each.impossible(values).any() for each, values in pairs):
        return

    def follows(rival: Solution) -> bool:
        if current.fitted is None or rival.fitted is None:
            return current.fitted is None and (rival.converged or not current.converged)
        return not _judges_outliers(case) or outliers.follows(rival.fitted, current.fitted, aside)

    choices = _nearby(case, aside=())
    if _judges_outliers(case) and aside[samples.firsts].any():
        choices = choices.afresh
    yield Revision("see whether the model can follow the samples set aside", choices, follows)


RULES = (
    take_the_preferred_interpolation,
    refine_a_rough_weak_form,
    put_back_what_is_not_gross,
    set_suspects_aside,
    bridge_spikes_in_the_inputs,
    try_the_other_interpolations,
    search_for_a_better_optimum,
    ask_for_a_second_opinion,
    see_if_the_model_follows_every_sample,
)


def _chooses_interpolation(case: Case) -> bool:
    inputs = case.task.samples.inputs[:, case.task.model.is_interpolated]
    named = is_named(case.request.refinement.interpolation)
    return bool(inputs.size) and not named and bool(np.ptp(inputs, axis=0).any())


def _may_search(case: Case) -> bool:
    searched = case.choices.route.searches
    return not (searched or case.solution.describes_data or size_error(case.task))


def _may_change_method(case: Case) -> bool:
    blank = case.solution.status == Status.NO_SIGNAL
    return case.choices.route is Route.METHOD and is_default(case.request.method) and not blank


def _judges_outliers(case: Case) -> bool:
    """Whether outliers are to be set aside by their residuals."""
    return case.request.sets_aside and not any(each.is_robust for each in case.task.likelihoods)


def _is_in_doubt(solution: Solution) -> bool:
    """A short record cannot show a misfit in its residuals, so there any large share counts."""
    short = len(solution.task.samples.times) < _SHORT
    return not solution.describes_data or (short and solution.unexplained > GROSS)


def _is_far_better(rival: Solution, current: Solution) -> bool:
    if not (rival.converged and current.converged):
        return rival.converged and not _noise(rival) > 1.5 * _noise(current)
    if rival.height is not None and current.height is not None:
        return rival.height > current.height + CLEARLY / 2
    return rival.unexplained < current.unexplained / 2


def _is_worse(rival: Solution, current: Solution) -> bool:
    """Only a likelihood can show that."""
    if rival.height is None or current.height is None:
        return False
    return rival.height < current.height - AS_GOOD


def _may_replace(rival: Solution, current: Solution) -> bool:
    """Whether a search's result is as likely as the current one, to within `AS_GOOD`.

    Even one that failed says more than a first estimate that has no likelihood.
    """
    if rival.height is None or current.height is None or not np.isfinite(current.height):
        return rival.converged or not current.is_maximum
    ended = rival.converged or rival.status == Status.NO_SIGNAL
    return ended and rival.height > current.height - AS_GOOD


def _noise(solution: Solution) -> float:
    return np.nan if solution.noise is None else float(np.prod(solution.noise))
