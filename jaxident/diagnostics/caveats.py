"""What estimates and their standard errors do not say: bounds, bent profiles and other optima."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxident import deadline
from jaxident.diagnostics import findings
from jaxident.diagnostics.profiles import non_quadratic
from jaxident.search.search import Search
from jaxident.shooting.covariance import Identified, listed
from jaxident.shooting.refit import AS_GOOD, Runner
from jaxident.shooting.solve import Optimum

Flags = Bool[np.ndarray, "lanes listed"]


@np.errstate(all="ignore")
def caveats(
    optima: Optimum,
    identified: Identified,
    search: Search | None,
    names: Sequence[str],
    sound: Bool[np.ndarray, " lanes"],
    runner: Runner,
) -> list[list[findings.Finding]]:
    """For each lane of a batch that is `sound`.

    Profiles take many refits, so they are checked only where a search was needed.
    """
    params, labels = optima.params, np.array(names)
    found: list[list[findings.Finding]] = [[] for _ in params]
    for lane, index in np.argwhere(_on_bounds(optima, identified) & sound[:, None]).tolist():
        name, value = names[int(index)], float(params[lane, index])
        is_noise = name.partition("[")[0] in optima.problem.model.deviations.parameters
        kind = findings.NoiseTermAbsent if is_noise and value == 0 else findings.OnBound
        found[lane].append(kind(name, value))
    if search is None:
        return found

    bent = np.zeros(params.shape, bool)
    if not deadline.is_late():  # and a profile that was cut short shows nothing
        bent = non_quadratic(optima, identified, sound, runner) & (not deadline.is_late())
    for lane in np.flatnonzero(bent.any(axis=1)):
        found[lane].append(findings.NonQuadratic(labels[bent[lane]].tolist()))
    others = _alternatives(params, identified, search, bent) & sound[:, None]
    for lane in np.flatnonzero(others.any(axis=1)):
        optimum, *rivals = (
            dict(zip(names, values, strict=True))
            for values in [params[lane].tolist(), *search.rivals[lane, others[lane]].tolist()]
        )
        found[lane].append(findings.OtherOptima(optimum, rivals))
    for lane in np.flatnonzero(~search.certain):
        found[lane].append(findings.SearchUnfinished(search.tried[lane], search.agreed[lane]))
    return found


def _on_bounds(optima: Optimum, identified: Identified) -> Flags:
    """Within a millionth of the value or of its standard error."""
    problem, params = optima.problem, optima.params
    low, high = listed(problem, np.stack([problem.table.low, problem.table.high]))
    size = np.minimum(identified.stderr, np.abs(params) + (params == 0))
    return (low < high) & (np.minimum(params - low, high - params) <= 1e-6 * size)


def _alternatives(
    params: np.ndarray, identified: Identified, search: Search, bent: Flags
) -> Bool[np.ndarray, "lanes rivals"]:
    """The rivals that fit as well, and lie four standard errors from the best and each other."""
    judged, kept = ~identified.undetermined & (identified.stderr > 0), search.behind < AS_GOOD

    def apart(one: np.ndarray, other: np.ndarray, behind: np.ndarray) -> Any:
        # A bent profile may reach far, so there only an exact tie is news: it is a symmetry.
        news = ~bent | (np.abs(behind) < 1e-3)[:, None]
        return (judged & news & (np.abs(one - other) > 4 * identified.stderr)).any(axis=1)

    for k in range(kept.shape[1]):
        rival, behind = search.rivals[:, k], search.behind[:, k]
        kept[:, k] &= apart(rival, params, behind)
        for earlier in range(k):
            kept[:, k] &= ~kept[:, earlier] | apart(rival, search.rivals[:, earlier], behind)
    return kept
