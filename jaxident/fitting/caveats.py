"""What an estimate and its standard errors do not say: bounds, bent profiles and other optima."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.diagnostics.identifiability import Identified
from jaxident.diagnostics.profiles import bent
from jaxident.fitting.maximum import Maximum
from jaxident.model import Status
from jaxident.search.search import AS_GOOD, Found
from jaxident.shooting.covariance import listed
from jaxident.shooting.solve import Optimum
from jaxident.text import listing

Values = Float[np.ndarray, " listed"]
Flags = Bool[np.ndarray, " listed"]

_DISTINCT = 4  # standard errors between two optima
_EQUAL = 1e-3  # in log-likelihood, or as a share of a value
_RESTING = 1e-6  # of a value or its standard error, from a bound
_MOST_SHOWN = 8  # values of another optimum


class Caveats(NamedTuple):
    """`untidy` names the parameters whose interval is not their estimate plus or minus a margin.

    `alternatives` are other optima that fit as well.
    """

    untidy: tuple[str, ...] = ()
    alternatives: tuple[dict[str, float], ...] = ()
    warnings: tuple[str, ...] = ()


def caveats(maximum: Maximum | None, names: Sequence[str]) -> Caveats:
    """Profiles take many refits, so they are checked only where a search was needed."""
    if maximum is None or maximum.identified is None:
        return Caveats()
    optimum, identified, found = maximum.optimum, maximum.identified, maximum.found
    params, labels = _values(optimum), np.array(names)
    resting = _on_bounds(optimum, identified)
    warnings = [
        f"{name} rests on its bound, {value:g}. The data pull it further, so the intervals are "
        "only rough. Widen the bound, or fix the parameter there."
        for name, value in zip(labels[resting], params[resting], strict=True)
    ]
    if found is None:
        return Caveats(tuple(labels[resting].tolist()), (), tuple(warnings))

    loose = bent(optimum, identified)
    if loose.any():
        warnings.append(
            f"The likelihood is far from quadratic in {listing(labels[loose].tolist())}, or the "
            f"data bound {'it' if loose.sum() == 1 else 'them'} on one side only, so a standard "
            "error does not give the interval. Use the profile likelihood: fit.profile(data), or "
            "--profile."
        )
    others = _alternatives(found, identified, loose)
    if others:
        shown = [f"({_differences(names, other, params)})" for other in others]
        warnings.append(
            f"{'Another optimum fits' if len(shown) == 1 else 'Other optima fit'} the data as "
            f"well: {listing(shown)}. The data cannot choose, and the intervals are for the one "
            "shown. Give bounds or a guess to choose."
        )
    if not found.certain:
        warnings.append(
            f"This may not be the global optimum: the search used its budget of {found.tried} "
            f"starts, and {found.agreed} reached this fit. Raise the budget, or give a guess or "
            "bounds."
        )
    alternatives = tuple(dict(zip(names, other.tolist(), strict=True)) for other in others)
    return Caveats(tuple(labels[loose | resting].tolist()), alternatives, tuple(warnings))


def _values(optimum: Optimum) -> Values:
    return listed(optimum.problem, optimum.point.values)


def _on_bounds(optimum: Optimum, identified: Identified) -> Flags:
    problem, params = optimum.problem, _values(optimum)
    low, high = listed(problem, np.stack([problem.table.low, problem.table.high]))
    size = np.minimum(np.sqrt(np.diagonal(identified.covariance)), np.abs(params) + (params == 0))
    return (low < high) & (np.minimum(params - low, high - params) <= _RESTING * size)


def _alternatives(found: Found, identified: Identified, loose: Flags) -> list[Values]:
    """Other optima that fit as well, and that no interval of the best would hold."""
    stderr = np.sqrt(np.diagonal(identified.covariance))
    judged, kept = ~identified.undetermined & (stderr > 0), [_values(found.best)]
    for other in found.others:
        params, behind = _values(other), other.loss - found.best.loss
        apart = judged & (np.abs(params - np.array(kept)) > _DISTINCT * stderr)
        # A bent profile may reach far, so there only an exact tie with a turned sign is news.
        apart &= ~loose | ((abs(behind) < _EQUAL) & (params * np.array(kept) < 0))
        if other.status == Status.OK and behind < AS_GOOD and apart.any(axis=1).all():
            kept.append(params)
    return kept[1:]


def _differences(names: Sequence[str], other: Values, own: Values) -> str:
    changed = np.flatnonzero(np.abs(other - own) > _EQUAL * np.abs(own))[:_MOST_SHOWN]
    return ", ".join(f"{names[index]} = {other[index]:.4g}" for index in changed)
