"""Sets of terms compared on one footing: the windows and weights of one weak-form fit.

A set's score is the weak form's objective at its minimum, which is a chi-squared, plus a cost for
each term, as in the extended Bayesian information criterion (Chen & Chen, Biometrika 95, 2008):

    cost = inflation * (log(samples) + 2 log(number of terms that are as simple)).

Half the difference of two scores, over the inflation, is about the logarithm of the odds between
them. `inflation` is 1 for white residuals. Otherwise it is the factor by which a coefficient's
variance exceeds the nominal one, measured by the scatter between stretches of the record.
"""

import dataclasses
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.discovery.library import Library, Terms
from jaxident.discovery.subsets import Subsets
from jaxident.errors import InputError
from jaxident.estimators.weak_form.adaptation import fit_piece
from jaxident.estimators.weak_form.checks import scatter_of
from jaxident.estimators.weak_form.regression import (
    Iterate,
    Regression,
    set_up,
    solve,
    weighted_rows,
)
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.estimators.weak_form.samples import Tiles, project_signals, tile_in_groups
from jaxident.estimators.weak_form.windows import Windows
from jaxident.model import Model, Record
from jaxident.model.interpolation import Interpolation
from jaxident.numerics.chain import project, solve_chain
from jaxident.numerics.noise_level import noise_level

_STEPS = 8  # of Gauss–Newton for a set: one that takes more is far from the data
_SETTLED = 0.1  # a fall in the chi-squared, too small to sway a choice
_LOOSE = 0.5  # of the bandwidth that the windows can show
_RUNAWAY = 100  # in chi-squared for each row, where a settled fit has less than 1
_CHANCE = 8  # over the root of the samples: three standard errors of a ratio of noise variances
# An equation's error repeats with the motion, so ever more of it is not ever more evidence. It
# counts as at most this many independent values: a term must then explain some 5 % of it.
_INDEPENDENT = 256


class Data(NamedTuple):
    """The `record` has the inputs of the full library."""

    library: Library
    record: Record
    interpolation: Interpolation

    def record_for(self, model: Model) -> Record:
        record = self.record
        used = [self.library.full.inputs.index(name) for name in model.inputs]
        return Record(record.times, record.outputs, record.inputs[:, used], record.first)


class Solved(NamedTuple):
    """A set's curve and parameters, and its chi-squared up to a constant."""

    terms: Terms
    curve: Float[np.ndarray, "windows local"]
    params: dict[str, float]
    squares: float


class Linearised(NamedTuple):
    """Every term's effect on the whitened residuals, with the curve and known parameters free.

    The columns had unit length before those were freed.
    """

    columns: Float[np.ndarray, "windows rows terms"]
    target: Float[np.ndarray, "windows rows"]

    def subsets(self, costs: Float[np.ndarray, " terms"]) -> Subsets:
        rows = np.concatenate([self.columns, self.target[..., None]], axis=2)
        upper = np.asarray(np.linalg.qr(rows.reshape(-1, rows.shape[2]), "r"))
        return Subsets(upper[:, :-1], upper[:, -1], costs)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`anchor` solved `problem`, that of `terms`, and lends its noise and process noise."""

    TIE: ClassVar[float] = 1e-3  # a difference of scores that is only rounding

    data: Data
    terms: Terms
    problem: Regression
    groups: list[Tiles]
    anchor: Iterate
    # The equations that leave more than white noise.
    misfits: Bool[np.ndarray, " outputs"]

    @cached_property
    def start(self) -> Solved:
        names, anchor = self.problem.sides.model.parameters, self.anchor
        params = dict(zip(names, anchor.params.tolist(), strict=True))
        return self.solve(self.terms, Solved(self.terms, anchor.curve, params, np.inf))

    @cached_property
    def full(self) -> Regression:
        return self.posed(self.data.library.full)

    @property
    def is_sound(self) -> bool:
        """A fit that ran away leaves a chi-squared that is out of all proportion."""
        return bool(self.start.squares < _RUNAWAY * self.anchor.step.residuals.size)

    def check_finite(self) -> None:
        library = self.data.library
        right = self.full.equations(self.anchor.curve, np.zeros(len(library.columns)))[1]
        finite = np.isfinite(right.features).all(axis=(0, 1, 3))[library.columns[: library.size]]
        if not (finite.all() and np.isfinite(self.start.squares)):
            what = "The known equation" if finite.all() else library.label(int(finite.argmin()))[1]
            raise InputError(
                f"{what} is not finite on these data. Remove the term, or keep it from a division "
                "by zero and from a root or logarithm of a negative number, as in sqrt(max(x, 0))."
            )

    def posed(self, model: Model) -> Regression:
        sides, record, kind = (
            right_sides(model),
            self.data.record_for(model),
            self.data.interpolation,
        )
        signals = project_signals(sides, self.problem.basis, record, self.groups, kind)
        return dataclasses.replace(self.problem, sides=sides, signals=signals)

    def solve(self, terms: Terms, near: Solved) -> Solved:
        """Gauss–Newton with the weights held, from the curve and the slopes of `near`."""
        model = self.data.library.model(terms)
        problem, params = self.posed(model), _values(model, near.params)
        curve, best = near.curve, Solved(terms, near.curve, near.params, np.inf)
        for _ in range(_STEPS):
            blocks, border, finite = weighted_rows(problem, self._at(curve, params))
            squares = float((border[..., -1] ** 2).sum()) if finite.all() else np.inf
            step = solve_chain(blocks, border, problem.joined, len(model.states))
            settled = squares - (step.residuals**2).sum() < _SETTLED
            if squares < best.squares:
                values = dict(zip(model.parameters, params.tolist(), strict=True))
                best = Solved(terms, curve, values, squares)
            if settled or not np.isfinite(squares):
                break
            curve, params = curve + step.local, params + step.params
        return best

    def linearise(self, at: Solved) -> Linearised:
        library = self.data.library
        params, count = _values(library.full, at.params), library.size
        blocks, border, _ = weighted_rows(self.full, self._at(at.curve, params))
        rest = project(blocks, border, self.problem.joined, len(library.full.states))[1]
        flat = rest.reshape(-1, rest.shape[2])
        target, columns = flat[:, -1] + flat[:, :-1] @ params, flat[:, library.columns]
        sizes = np.linalg.norm(columns, axis=0)
        both = np.column_stack([columns / np.where(sizes > 0, sizes, 1), target])
        known, both = both[:, count:-1], np.delete(both, np.s_[count:-1], axis=1)
        both = (both - known @ np.linalg.lstsq(known, both)[0]).reshape(*rest.shape[:2], -1)
        return Linearised(both[..., :-1], both[..., -1])

    def inflation(self, linear: Linearised) -> Float[np.ndarray, " terms"]:
        """For each term, the sandwich variance of its coefficient over the nominal one.

        That of a term left out is what it would be if the term were added.
        """
        kept, shape, misfit = sorted(self.terms), linear.columns.shape, self.misfits.any()
        columns, target = linear.columns.reshape(-1, shape[2]), linear.target.ravel()
        inverse = np.linalg.pinv(columns[:, kept])
        residual = target - columns[:, kept] @ (inverse @ target)
        own = columns - columns[:, kept] @ (inverse @ columns)
        own[:, kept] = inverse.T
        own = (own / np.maximum(np.linalg.norm(own, axis=0), 1e-300)).reshape(shape)
        pulls = np.einsum("wrt,wr->wt", own, residual.reshape(shape[:2]))
        pulls -= (own**2).sum(axis=1) * pulls.sum(axis=0)
        sizes = self.problem.data.samples.sum(axis=1)
        scatter = scatter_of(pulls, sizes) if misfit else (pulls**2).sum(axis=0)
        # One term's scatter is itself noisy, so it only ever adds to its equation's mean.
        scatter = scatter.reshape(len(self.misfits), -1)
        least = np.maximum(scatter.mean(axis=1), self.anchor.process_freedom / _INDEPENDENT)
        return np.maximum(scatter * self.misfits[:, None], np.maximum(least, 1)[:, None]).ravel()

    def _at(self, curve: np.ndarray, params: np.ndarray) -> Iterate:
        return self.anchor._replace(curve=curve, params=params)


def anchored(data: Data, windows: Windows, degree: int, terms: Terms) -> Comparison:
    """The weak form's own fit of `terms`. Without any, the windows are taken as they come."""
    model, kind = data.library.model(terms), data.interpolation
    record = data.record_for(model)
    if terms:
        _, groups, problem, final, verdict = fit_piece(model, record, windows, degree, kind, True)
        misfits = verdict.estimate.diagnostics["does_not_fit"]
    else:
        groups = tile_in_groups(windows.left, windows.right)
        problem = set_up(model, record, windows, groups, degree, kind, False)
        final = _loosened(problem, solve(problem), record)
        misfits = final.process_freedom > 1
    return Comparison(data, terms, problem, groups, final, np.asarray(misfits))


def _loosened(problem: Regression, final: Iterate, record: Record) -> Iterate:
    """A quick, faint motion can pass for noise. The curve is then made to follow it again."""
    variance = noise_level(record.times, record.outputs, record.starts) ** 2
    samples = problem.data.samples.sum(axis=0)
    missed = final.noise_variance > variance * (1 + _CHANCE / np.sqrt(samples))
    orders = np.array(problem.sides.model.orders)
    loose = np.median(problem.smoothing, axis=0) * variance * _LOOSE ** (2 * orders)
    missed &= final.process.variance < loose
    return final._replace(
        noise_variance=np.where(missed, variance, final.noise_variance),
        process=final.process._replace(variance=np.where(missed, loose, final.process.variance)),
        process_freedom=np.where(missed, len(problem.active), final.process_freedom),
    )


def _values(model: Model, params: dict[str, float]) -> Float[np.ndarray, " parameters"]:
    return np.array([params.get(name, 0.0) for name in model.parameters])
