"""Which parameters the data determine, and which only in combination."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Float

from jaxident.diagnostics.correlation import chi_squared_score
from jaxident.diagnostics.findings import Entangled, Finding, IdleStarts, Inseparable
from jaxident.diagnostics.noise import SHOWN
from jaxident.shooting.covariance import INVOLVED, Identified
from jaxident.shooting.solve import Optimum

_ROUND = 1e-3  # how near a fraction an exponent must be


def inseparable(optimum: Optimum, identified: Identified, names: Sequence[str]) -> list[Finding]:
    """Each group of parameters that the data of one optimum determine only together."""
    found, units, linked = [], identified.units, np.abs(identified.null) > INVOLVED**2
    for group in _groups(linked, np.flatnonzero(identified.undetermined)):
        shares, basis = np.linalg.eigh(identified.null[np.ix_(group, group)])
        moves = np.zeros((len(names), int((shares > 0.5).sum())))
        moves[group] = basis[:, shares > 0.5] * units[group, None]
        own, rows = [names[i] for i in group], basis[:, shares <= 0.5].T / units[group]
        simple = _combinations(own, rows * optimum.params[group], product=True)
        states = _rescaled(optimum, identified, moves)
        found.append(Inseparable(own, states, len(rows), simple or _combinations(own, rows)))
    return found


def idle_starts(optima: Optimum) -> dict[int, Finding]:
    """For the lanes of a batch in which no output depends on some hidden state."""
    model, table = optima.problem.model, optima.problem.table
    idle = ((optima.local.curvature.diagonal(0, -2, -1) == 0) & ~table.fixed).all(axis=-2)
    idle = idle[:, : len(model.states)] & np.isin(model.states, model.hidden)
    return {
        lane: IdleStarts(np.array(model.states)[idle[lane]].tolist())
        for lane in np.flatnonzero(idle.any(axis=1)).tolist()
    }


def entangled(
    names: Sequence[str], params: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]
) -> Finding | None:
    """The parameters known to worse than 30 %, whose errors the others inflate 30-fold."""
    vague = covariance.diagonal() > (0.3 * params) ** 2
    if np.count_nonzero(vague) < 2 or not np.isfinite(covariance).all():
        return None
    free = np.flatnonzero(covariance.diagonal() > 0)
    stderr = np.sqrt(covariance.diagonal()[free])
    correlations = covariance[np.ix_(free, free)] / np.outer(stderr, stderr)
    values, vectors = np.linalg.eigh(correlations)
    loose = vague[free] & ((vectors**2 / np.maximum(values, 1e-16)).sum(axis=1) > 30**2)
    if loose.sum() < 2:
        return None
    # Terms that are all plainly absent, by Wald's test, need no separating.
    scores = (params[free] / stderr)[loose]
    distance = scores @ np.linalg.lstsq(correlations[np.ix_(loose, loose)], scores)[0]
    absent = chi_squared_score(distance / len(scores), len(scores)) < SHOWN
    return None if absent else Entangled([names[int(i)] for i in free[loose]])


def _groups(linked: Bool[np.ndarray, "n n"], members: np.ndarray) -> list[list[int]]:
    groups: list[list[int]] = []
    for member in members.tolist():
        near = [group for group in groups if linked[member, group].any()]
        groups = [group for group in groups if group not in near]
        groups.append(sorted([member, *(other for group in near for other in group)]))
    return sorted(groups)


def _rescaled(optimum: Optimum, found: Identified, moves: np.ndarray) -> list[str]:
    """The hidden states whose start changes along `moves` of the parameters."""
    problem, model = optimum.problem, optimum.problem.model
    changes = np.abs(found.response @ moves[problem.table.places(len(model.states))])
    diagonal = np.diagonal(optimum.local.curvature, axis1=1, axis2=2)[:, : len(model.states)]
    felt = (changes * np.sqrt(diagonal)[..., None]).max(axis=(0, 2), initial=0) > 0.01
    return [
        name
        for name, moved in zip(model.states, felt, strict=True)
        if moved and name in model.hidden
    ]


def _combinations(names: list[str], rows: np.ndarray, *, product: bool = False) -> list[str]:
    """The rows in echelon form as sums, or as products if they are gradients in the logarithms.

    There are none unless every coefficient is a simple fraction.
    """
    rows, column = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True, initial=0), 1e-300), 0
    for k in range(len(rows)):
        while column < len(names) - 1 and np.abs(rows[k:, column]).max() < _ROUND:
            column += 1
        best = k + int(np.abs(rows[k:, column]).argmax())
        rows[[k, best]] = rows[[best, k]]
        pivot = rows[k] / (rows[k, column] or 1)
        rows -= rows[:, column, None] * pivot
        rows[k] = pivot
    found = []
    for row in rows:
        fractions = [Fraction(value).limit_denominator(3) for value in row]
        if any(
            abs(f - value) > _ROUND or abs(f) > 8 for f, value in zip(fractions, row, strict=True)
        ):
            return []
        text = ""
        for name, fraction in ((n, f) for n, f in zip(names, fractions, strict=True) if f):
            size = f"{abs(fraction)}" if fraction.denominator == 1 else f"({abs(fraction)})"
            term = name if abs(fraction) == 1 else f"{name}^{size}" if product else f"{size}*{name}"
            text += (("*", "/") if product else (" + ", " - "))[fraction < 0] * bool(text) + term
        if text in names:
            return []
        found.append(text)
    return found
