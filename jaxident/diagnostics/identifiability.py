"""Which parameters the data determine, and which only in combination."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.shooting.covariance import Information, information, listed
from jaxident.shooting.solve import Optimum
from jaxident.text import listing

# With each parameter's own information scaled to 1, a direction with less than this has only what
# rounding left in the normal equations. A parameter takes part in it above this share.
_NULL, _INVOLVED = 1e-12, 1e-4
_ROUND = 1e-3  # how near a fraction an exponent must be


class Identified(NamedTuple):
    """`covariance` leaves out the directions that make some parameters `undetermined`."""

    covariance: Float[np.ndarray, "listed listed"]
    undetermined: Bool[np.ndarray, " listed"]
    information: Information
    warnings: list[str]


def identify(optimum: Optimum, names: Sequence[str]) -> Identified:
    found = information(optimum.problem, optimum.local)
    free = np.flatnonzero(found.free)
    values, vectors = np.linalg.eigh(found.matrix[np.ix_(free, free)])
    # Eliminating the starts loses digits too, which shows as negative eigenvalues.
    null = values < max(_NULL, -10 * values.min(initial=0))
    directions = np.zeros((len(names), len(free)))
    directions[free] = vectors
    undetermined = np.linalg.norm(directions[:, null], axis=1) > _INVOLVED
    root = directions[:, ~null] / np.sqrt(values[~null]) * found.units[:, None]

    params, warnings = listed(optimum.problem, optimum.point.values), []
    projector = directions[:, null] @ directions[:, null].T
    for group in _groups(np.abs(projector) > _INVOLVED**2, np.flatnonzero(undetermined)):
        shares, basis = np.linalg.eigh(projector[np.ix_(group, group)])
        moves = np.zeros((len(names), int((shares > 0.5).sum())))
        moves[group] = basis[:, shares > 0.5] * found.units[group, None]
        rows = basis[:, shares <= 0.5].T / found.units[group]
        warnings.append(
            _warning(
                [names[i] for i in group], rows, params[group], _rescaled(optimum, found, moves)
            )
        )
    return Identified(root @ root.T, undetermined, found, warnings + _idle_starts(optimum))


def _groups(linked: Bool[np.ndarray, "n n"], members: np.ndarray) -> list[list[int]]:
    groups: list[list[int]] = []
    for member in members.tolist():
        near = [group for group in groups if linked[member, group].any()]
        groups = [group for group in groups if group not in near]
        groups.append(sorted([member, *(other for group in near for other in group)]))
    return sorted(groups)


def _rescaled(optimum: Optimum, found: Information, moves: np.ndarray) -> list[str]:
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


def _warning(names: list[str], rows: np.ndarray, params: np.ndarray, states: list[str]) -> str:
    """`rows` are the gradients of the combinations that are determined."""
    starts = f"the start of the hidden {listing(states)}" if states else ""
    if not len(rows) and not states:
        return (
            f"The data say nothing about {listing(names)}: the outputs do not change with it. "
            "Remove or fix it, or use a record that excites it."
        )
    combinations = _combinations(names, rows * params, product=True) or _combinations(names, rows)
    what = listing(combinations) if combinations else "a combination of them"
    return (
        f"The data cannot separate {listing([*names, *filter(None, [starts])])}: they determine "
        f"only {what}. The values shown are one choice of many that fit equally well. Fix one of "
        f"them{', give an initial condition' * bool(states)}, or measure more."
    )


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


def _idle_starts(optimum: Optimum) -> list[str]:
    model, table = optimum.problem.model, optimum.problem.table
    idle = ((np.diagonal(optimum.local.curvature, axis1=1, axis2=2) == 0) & ~table.fixed).all(
        axis=0
    )
    names = [
        name
        for name, lost in zip(model.states, idle, strict=False)
        if lost and name in model.hidden
    ]
    return (
        [
            f"No output depends on {listing(names)}, so its start is arbitrary. The parameters are "
            f"not affected. To simulate it, give an initial condition such as {names[0]}(0) = 0."
        ]
        if names
        else []
    )
