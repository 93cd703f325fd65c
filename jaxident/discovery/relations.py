"""Candidates that are linearly dependent along the motion, as a conserved quantity makes them.

A relation `g = 0` among candidates holds if the fitted curve is no further from that surface than
its own error. In noise standard deviations the distance is about `|g| / |change in g under noise|`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.discovery.library import complexity
from jaxident.discovery.selection import Selection

_POINTS = 300  # windows, which are plenty to show a relation
_ROUNDING = 1e-9  # of a candidate's size
_CHANCE = 10  # in chi-squared, beyond twice the degrees of freedom that the fit takes


class Relation(NamedTuple):
    """Candidate number `candidate` equals the sum of others times their `multiples`."""

    candidate: int
    multiples: dict[int, float]


@np.errstate(all="ignore")
def relations(selection: Selection) -> list[Relation]:
    """One for each candidate that simpler ones give, from the simplest."""
    candidates, anchor = selection.comparison.data.library.candidates, selection.comparison.anchor
    samples = selection.comparison.problem.data.samples.sum(axis=0).max()
    freedom = len(selection.best.params) + len(selection.comparison.full.sides.model.states)
    allowed = (2 * (freedom + anchor.process_freedom.sum()) + _CHANCE) / samples
    # Where the equation is rough the curve is hardly smoothed, and nearly anything would pass.
    error = min(allowed, 0.1) ** 0.5
    values, noise = _along_the_curve(selection, error)
    sizes = np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    values, noise = (np.asarray(np.linalg.qr(each / sizes, "r")) for each in (values, noise))

    def given_by(index: int, others: list[int]) -> np.ndarray | None:
        shares = np.linalg.lstsq(values[:, others], values[:, index])[0]
        left, moved = (each[:, index] - each[:, others] @ shares for each in (values, noise))
        return shares if left @ left < moved @ moved + _ROUNDING**2 else None

    independent, found = [], []
    for index in sorted(range(len(candidates)), key=lambda i: complexity(candidates[i])):
        if (shares := given_by(index, independent)) is None:
            independent.append(index)
            continue
        needed = list(independent)
        for other in np.array(independent, int)[np.argsort(abs(shares))].tolist():
            fewer = [each for each in needed if each != other]
            if (without := given_by(index, fewer)) is None:
                break
            needed, shares = fewer, without
        multiples = shares * sizes[index] / sizes[needed]
        found.append(Relation(index, dict(zip(needed, multiples.tolist(), strict=True))))
    return found


def _along_the_curve(
    selection: Selection, error: float
) -> list[Float[np.ndarray, "points candidates"]]:
    """Each candidate, and its change under `error` times the noise, at weighted points."""
    comparison = selection.comparison
    problem, library, basis = comparison.full, comparison.data.library, comparison.full.basis
    states = problem.along(selection.best.curve, basis.to_nodes, len(basis.state_order))
    some = slice(None, None, -(-len(states) // _POINTS))
    states = (states * problem.state_scale)[some]
    # A derivative is given the same share of noise as its variable.
    relative = np.sqrt(comparison.anchor.noise_variance / problem.signal_variance)
    sizes, own = states.std(axis=(0, 2)), list(library.known.output_indices)
    sizes[own] = np.sqrt(problem.signal_variance)
    noise = (sizes * relative.repeat(library.known.orders))[None, :, None]
    nudge = error * noise * np.random.default_rng(0).standard_normal(states.shape)
    weights = np.sqrt(problem.data.samples[some].max(axis=1))[:, None, None]

    def at(states: np.ndarray) -> np.ndarray:
        point = states, problem.signals[some], problem.node_times[some]
        features = problem.sides.linearise(np.zeros(len(library.columns)), *point).features
        first = features[:, 0, library.columns[: len(library.candidates)]]
        return np.nan_to_num((first * weights).mT.reshape(-1, len(library.candidates)))

    values = at(states)
    return [values, at(states + nudge) - values]
