"""The search for the best set of terms.

1. Fit the known terms alone. Process noise stands in for all that is missing.
2. Linearise every candidate about that fit, take the best set of the linear problem, and fit it.
   Repeat until the model fits, or no other set suggests itself. The last fit is the anchor.
3. Under the anchor's weights, fit the sets that the linear problem ranks first, and move to any
   that scores better. `comparison` defines the score.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.discovery.comparison import Comparison, Data, Linearised, Solved, anchored
from jaxident.discovery.library import Terms
from jaxident.discovery.subsets import Subsets
from jaxident.estimators.weak_form.windows import (
    Windows,
    windows_for,
)

# Kass & Raftery (JASA 90, 1995) call odds beyond 20 to 1 strong evidence. Closer sets are rivals.
RIVAL_ODDS = 20
_ROUNDS = 10
_EXTRA = 2  # terms tried in each equation that does not fit, whatever their evidence
_PROPOSALS = 6  # sets fitted from one linearisation, before it is taken to have none better
# A record with more windows than this is sampled, in this many stretches, to bound time and memory.
_WINDOWS, _STRETCHES = 2048, 32
_ENTRIES = 10_000_000  # of all windows' Jacobians


class Selection(NamedTuple):
    """Evidence is the decimal logarithm of odds.

    For a term `kept`, it is against the best set without that term. For one `left_out`, and for
    `rivals`, it is against the chosen set. `share` is the part of the samples that was used.
    """

    kept: dict[int, float]
    left_out: dict[int, float]
    rivals: dict[Terms, float]
    inflation: float
    share: float
    comparison: Comparison
    best: Solved

    @property
    def terms(self) -> Terms:
        return self.best.terms


@np.errstate(all="ignore")
def select(data: Data) -> Selection:
    library, record = data.library, data.record
    library.check_samples(int((~np.isnan(record.outputs)).sum(axis=0).min()))
    windows, degree, share = _windows(data)
    samples = share * (~np.isnan(record.outputs)).sum(axis=0).max()
    costs = math.log(samples) + 2 * np.log(library.as_simple)

    comparison = anchored(data, windows, degree, frozenset())
    comparison.check_finite()
    linear, seen, pushed = comparison.linearise(comparison.start), {Terms()}, set()
    for _ in range(_ROUNDS):
        if not comparison.misfits.any():
            break
        subsets = linear.subsets(costs)
        terms = subsets.explore(comparison.start.terms)
        if terms in seen and terms not in pushed:
            pushed.add(terms)
            terms = _with_extras(subsets, terms, comparison.misfits)
        if terms in seen:
            break
        seen.add(terms)
        if (found := anchored(data, windows, degree, terms)).is_sound:
            comparison, linear = found, found.linearise(found.start)
    selection = _choose(comparison, linear, costs, share)
    if selection.terms not in seen:
        found = anchored(data, windows, degree, selection.terms)
        if found.is_sound:
            return _choose(found, found.linearise(found.start), costs, share)
    return selection


def _windows(data: Data) -> tuple[Windows, int, float]:
    """The weak form's windows and degree, and the share of the record that they cover."""
    model = data.library.full
    windows, degree = windows_for(data.record, max(model.orders))
    count, local = len(windows.left), len(model.outputs) * (degree + 1)
    most = min(_WINDOWS, max(_ENTRIES // (local * (local + len(model.parameters))), 8 * _STRETCHES))
    if count <= most:
        return windows, degree, 1.0
    length = most // _STRETCHES
    firsts = np.linspace(0, count - length, _STRETCHES).astype(int)
    some = windows.select((firsts[:, None] + np.arange(length)[None]).ravel())
    return some, degree, float(some.steps.sum() / windows.steps.sum())


def _with_extras(subsets: Subsets, terms: Terms, misfits: np.ndarray) -> Terms:
    """Process noise hides the evidence for the terms that it stands in for, until they are in."""
    equation = np.arange(len(subsets.costs)) // (len(subsets.costs) // len(misfits))
    for row in np.flatnonzero(misfits).repeat(_EXTRA):
        add = np.where(equation == row, subsets.moves(terms).add, np.inf)
        terms |= {int(add.argmin())} if np.isfinite(add.min()) else set()
    return terms


def _choose(
    comparison: Comparison,
    linear: Linearised,
    costs: Float[np.ndarray, " terms"],
    share: float,
) -> Selection:
    best, inflation = comparison.start, comparison.inflation(linear)
    costs = costs * inflation
    # Among many candidates one often fits noise a little, so any dynamics take strong evidence.
    first_cost = 2 * math.log(RIVAL_ODDS) * float(np.median(inflation))
    first_cost *= comparison.data.library.knows_nothing

    def score(solved: Solved) -> float:
        return solved.squares + costs[list(solved.terms)].sum() + first_cost * bool(solved.terms)

    fitted = {best.terms: score(best)}

    def evidence(terms: Terms, change: float) -> float:
        differing = list(terms ^ best.terms)
        return float(-change / (2 * math.log(10) * inflation[differing].mean()))

    while True:
        subsets = linear.subsets(costs)
        subsets.explore(best.terms)
        changes = {
            terms: change + first_cost * (bool(terms) - bool(best.terms))
            for terms, change in subsets.changes_from(best.terms).items()
        }
        # Sets that look better, and rivals. One that only adds terms is no rival.
        close = [
            terms
            for terms, change in sorted(changes.items(), key=lambda pair: pair[1])
            if terms not in fitted
            and evidence(terms, change) > (0 if terms > best.terms else -math.log10(RIVAL_ODDS))
        ]
        for terms in close[:_PROPOSALS]:
            solved = comparison.solve(terms, best)
            fitted[terms] = score(solved)
            if fitted[terms] < fitted[best.terms] - comparison.TIE:
                best, linear = solved, comparison.linearise(solved)
                break
        else:
            break

    changes |= {t: each - fitted[best.terms] for t, each in fitted.items() if t != best.terms}
    odds = {terms: min(evidence(terms, change), 0) for terms, change in changes.items()}
    odds = dict(sorted(odds.items(), key=lambda pair: -pair[1]))
    kept = {
        term: -next((value for terms, value in odds.items() if term not in terms), -math.inf)
        for term in sorted(best.terms)
    }
    left_out = {
        min(t - best.terms): v
        for t, v in odds.items()
        if t > best.terms and len(t) == len(kept) + 1
    }
    rivals = {
        terms: value
        for terms, value in odds.items()
        if value > -math.log10(RIVAL_ODDS) and terms in fitted and not terms > best.terms
    }
    typical = float(np.median(inflation[list(best.terms) or slice(None)]))
    return Selection(kept, left_out, rivals, typical, share, comparison, best)
