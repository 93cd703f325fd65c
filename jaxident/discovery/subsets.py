"""The sets of columns that make a linear least-squares problem's penalised misfit least.

    score(set) = min |columns[:, set] @ coefficients - target|^2 + costs[set].sum()

One QR decomposition of a set gives the score after any one addition, removal or exchange (Miller,
Subset Selection in Regression, ch. 3). Steepest descent on those moves starts from several sets.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.discovery.library import Terms

_DEPENDENT = 1e-9  # of a column's length: what other columns leave of it is then only rounding
_TIE = 1e-6  # a change in the score, too small to be worth a move


class Moves(NamedTuple):
    """A set's score, and the changes in it. The axis `kept` follows the sorted set."""

    score: float
    add: Float[np.ndarray, " terms"]
    drop: Float[np.ndarray, " kept"]
    swap: Float[np.ndarray, "kept terms"]


class Subsets:
    def __init__(
        self,
        columns: Float[np.ndarray, "rows terms"],
        target: Float[np.ndarray, " rows"],
        costs: Float[np.ndarray, " terms"],
    ) -> None:
        """The columns have at most unit length."""
        self.columns, self.target, self.costs = columns, target, costs
        self._moves: dict[Terms, Moves] = {}

    def changes_from(self, terms: Terms) -> dict[Terms, float]:
        """How much more each set visited or one term away scores."""
        score, add, drop, _ = self.moves(terms)
        changes = {other: moves.score - score for other, moves in self._moves.items()}
        changes |= {
            terms - {term}: change for term, change in zip(sorted(terms), drop, strict=True)
        }
        changes |= {terms | {term}: change for term, change in enumerate(add) if term not in terms}
        return {t: c for t, c in changes.items() if t != terms and np.isfinite(c)}

    def moves(self, terms: Terms) -> Moves:
        if terms not in self._moves:
            self._moves[terms] = self._find_moves(sorted(terms))
        return self._moves[terms]

    def explore(self, start: Terms) -> Terms:
        """The best set found from `start`, from nothing, from everything, and by banning terms.

        A ban leads to sets that differ in several terms, and finds each term's best substitute.
        """
        best = self._best(map(self.descend, (start, frozenset(), self._eliminate())))
        while True:
            others = (self.descend(self.descend(best - {term}, term)) for term in sorted(best))
            if (found := self._best([best, *others])) == best:
                return best
            best = found

    def descend(self, terms: Terms, banned: int | None = None) -> Terms:
        allowed = np.where(np.arange(len(self.costs)) == banned, np.inf, 0)
        while True:
            score, add, drop, swap = self.moves(terms)
            table = np.block([[swap + allowed, drop[:, None]], [add + allowed, np.zeros(1)]])
            leaves, enters = np.unravel_index(table.argmin(), table.shape)
            moved = terms - set(sorted(terms)[leaves : leaves + 1]) | {int(enters)} - {len(add)}
            if not self.moves(moved).score < score - _TIE:
                return terms
            terms = moved

    def _best(self, sets: Iterable[Terms]) -> Terms:
        best, *others = sets
        for terms in others:
            best = terms if self.moves(terms).score < self.moves(best).score - _TIE else best
        return best

    @np.errstate(all="ignore")
    def _find_moves(self, kept: list[int]) -> Moves:
        q, upper = np.linalg.qr(self.columns[:, kept])
        if (dependent := abs(np.diagonal(upper)) < _DEPENDENT / 10).any():
            never = np.full((len(kept), len(self.costs)), np.inf)
            return Moves(np.inf, never[0], np.where(dependent, 0, np.inf), never)
        along, fitted = q.T @ self.columns, q.T @ self.target
        rest, residual = self.columns - q @ along, self.target - q @ fitted
        # For each column kept, the direction that it alone provides.
        own = np.linalg.inv(upper)
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        lost, shared = own @ fitted, own @ along
        pull, size = residual @ rest, (rest**2).sum(axis=0)

        def gain(pull: np.ndarray, size: np.ndarray) -> np.ndarray:
            change = np.where(size > _DEPENDENT**2, self.costs - pull**2 / size, np.inf)
            change[..., kept] = np.inf
            return change

        drop = lost**2 - self.costs[kept]
        swap = drop[:, None] + gain(pull + shared * lost[:, None], size + shared**2)
        return Moves(residual @ residual + self.costs[kept].sum(), gain(pull, size), drop, swap)

    def _eliminate(self) -> Terms:
        """Backward elimination, which finds terms that help only together."""
        order = np.argsort(self.costs, kind="stable")
        kept = order[abs(np.diagonal(np.linalg.qr(self.columns[:, order], "r"))) > _DEPENDENT]
        q, upper = np.linalg.qr(self.columns[:, kept])
        spread, fitted = np.linalg.inv(upper), q.T @ self.target
        while len(kept):
            own = spread / np.linalg.norm(spread, axis=1, keepdims=True)
            drop = (own @ fitted) ** 2 - self.costs[kept]
            if drop[weakest := drop.argmin()] > 0:
                break
            spread = np.delete(spread - np.outer(spread @ own[weakest], own[weakest]), weakest, 0)
            kept = np.delete(kept, weakest)
        return frozenset(kept.tolist())
