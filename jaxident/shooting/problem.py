"""The loss that shooting minimises, and its Gauss–Newton model.

Each segment k is simulated from its node s_k. With r the weighted residuals, Gaussian noise and
each output's level maximised out, the loss is

    sum over outputs of  n/2 log(|r|^2 + c * penalty_weight * sum_k |(end_(k-1) - s_k) / size|^2).

The second term is a penalty on the continuity constraints, and c is the output's own variance
over the number of outputs. With one segment for each record this is single shooting. With many it
is multiple shooting (Bock & Plitt, IFAC 1984): a weak penalty lets each segment follow its own
data, which removes most false optima, and a strong one leaves one unbroken trajectory.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxident.integrate.forcing import Forcing
from jaxident.integrate.march import Path, Schedule, Solver, march
from jaxident.model import Model
from jaxident.model.parameters import ParameterTable
from jaxident.numerics.backend import host_cached, join, lanes_of, namespace
from jaxident.shooting.likelihoods import Likelihood, Match, NoiseLevel, Weighing
from jaxident.shooting.priors import prior_terms
from jaxident.shooting.rows import Rows
from jaxident.shooting.segments import Segments

Residuals = Float[Any, "*batch segments outputs knots"]

# A trajectory whose steps erred by this share of a state's size says nothing.
_UNUSABLE = 0.05


class Point(NamedTuple):
    """The `values` of a `ParameterTable`, and each segment's node, the first being the start."""

    values: Float[Any, "*batch records unknowns"]
    nodes: Float[Any, "*batch segments states"]


class Assessment(NamedTuple):
    """`penalty` is the part of `loss` that the gaps cause, and `resolution` its rounding error.

    `misfit` is the residuals' mean square over that of their uncorrelated part: near 1 when white.
    `information` is the curvature along a change that would move the outputs by their own spread.
    """

    loss: Float[Any, "*batch"]
    penalty: Float[Any, "*batch"]
    resolution: Float[Any, "*batch"]
    variance: Float[Any, "*batch outputs"]
    misfit: Float[Any, "*batch"]
    information: Float[Any, "*batch"]
    error: Float[Any, "*batch"]


class Quadratic(NamedTuple):
    """Columns run over the change of a node, that of the parameters, and the constant 1.

    `normal` is each segment's curvature, bordered by its gradient. `arrival` maps the columns of
    the segment before to the change of node that would close the gap, which has these `weights`.
    """

    normal: Float[Any, "*batch segments columns columns"]
    arrival: Float[Any, "*batch segments states columns"]
    weights: Float[Any, "*batch segments states"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One fit, or a batch of fits that share their model, table and segments.

    `origins` are the times of the records' starts. `spreads` is the variance of each output's
    weighted samples, `peaks` their size and `least` the smallest. `known` marks the outputs whose
    noise level is given. `gap_weights` is one over each squared `size` above, times the samples in
    a segment.

    An array with a leading `batch` axis differs from lane to lane. One without it serves them all,
    as the data do for the starts of a search.
    """

    model: Model
    table: ParameterTable
    segments: Segments
    rows: Rows
    forcing: Forcing
    origins: Float[Any, "*batch records"]
    known: Bool[Any, " outputs"]
    spreads: Float[Any, "*batch outputs"]
    peaks: Float[Any, "*batch outputs"]
    least: Float[Any, "*batch outputs"]
    solver: Solver
    gap_weights: Float[Any, "*batch segments states"]
    likelihoods: tuple[Likelihood, ...] = field(metadata={"static": True})

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def take(self, lanes: Any) -> "Problem":
        """The problem of some lanes."""
        return self.by_lane(lambda values, axes: lanes_of(values, lanes, axes))

    def by_lane(self, change: Callable[[Any, int], Any]) -> "Problem":
        """With `change(values, axes)` for each array that may differ between lanes, and has so
        many `axes` in one."""

        def own(holder: Any, **axes: int) -> dict[str, Any]:
            given = {name: n for name, n in axes.items() if getattr(holder, name) is not None}
            return {name: change(getattr(holder, name), n) for name, n in given.items()}

        rows, forcing, solver = self.rows, self.forcing, self.solver
        return self.replace(
            rows=rows._replace(
                **own(rows, times=1, values=2, weights=2, rest=1, counts=1, sides=2)
            ),
            forcing=forcing._replace(**own(forcing, spans=2)),
            solver=dataclasses.replace(
                solver, **own(solver, tolerance=1, step_budget=1, sizes=2, widths=2)
            ),
            **own(self, origins=1, spreads=1, peaks=1, least=1, gap_weights=2),
        )

    @property
    def is_least_squares(self) -> bool:
        return all(each.is_least_squares for each in self.likelihoods)

    @property
    def by_sample(self) -> bool:
        return any(each.by_sample for each in self.likelihoods)

    @host_cached
    def noise(self) -> NoiseLevel:
        """Of each output. The unknowns take degrees of freedom in proportion to its samples."""
        xp, counts = namespace(self.rows), self.rows.exact
        total = counts.sum(axis=-1, keepdims=True)
        kept = xp.maximum(1 - self.table.unknowns / (total + 1e-6), 1 / (total + 1))
        eps = np.finfo(counts.dtype).eps
        floor = eps * self.spreads + (100 * eps * self.peaks) ** 2 + np.finfo(counts.dtype).tiny
        return NoiseLevel(xp.maximum(counts, 1e-6) * kept, floor, self.known)

    @property
    def begins(self) -> Float[Any, "*batch segments"]:
        """The time of each node."""
        segments, ends = self.segments, self.rows.times[..., self.segments.node_rows]
        return namespace(self.rows, segments).where(
            segments.joined, ends, self.origins[..., segments.record]
        )

    def shoot(self, point: Point, begins: Any = None) -> Path:
        return self.shoot_with(point, self.solver, begins)

    def shoot_with(self, point: Point, solver: Solver, begins: Any = None) -> Path:
        """Each segment from its node, which may lie at other times, `begins`, before its rows."""
        xp, segments = namespace(point, self.rows), self.segments
        begins = self.begins if begins is None else begins
        knots = xp.concatenate([begins[..., None], self.rows.times[..., segments.rows]], axis=-1)
        spans = xp.asarray(self.forcing.spans)[..., segments.record, :]
        schedule = Schedule(knots, ~segments.joined, spans, self.forcing.pieces)
        params = point.values[..., segments.record, point.nodes.shape[-1] :]
        return march(self.model, solver, schedule, params, point.nodes)

    @host_cached
    def _data(self) -> tuple[Residuals, Residuals, Any]:
        """The rows' values, weights and any sides, laid out as a path's outputs."""
        rows = self.rows
        values, weights, sides = (
            part if part is None else part[..., self.segments.rows, :].mT
            for part in (rows.values, rows.weights, rows.sides)
        )
        return values, weights * self.segments.inside[:, None], sides

    def residuals(self, path: Path) -> tuple[Residuals, Residuals]:
        """Weighted, and the factor that turns a change of the outputs into one of them."""
        return self.compare(path.outputs[..., 0, :, :])

    def compare(self, predicted: Residuals) -> tuple[Residuals, Residuals]:
        """A censored sample has no residual where the prediction too is beyond its limit."""
        xp, matches = namespace(predicted, self.rows), self._matches(predicted, None)
        residuals = join(xp, [each.residuals for each in matches], -2)
        if (sides := self._data[2]) is not None:
            residuals = xp.where(sides * residuals > 0, 0, residuals)
        return residuals, join(xp, [each.factor for each in matches], -2)

    def _matches(self, predicted: Residuals, deviations: Residuals | None) -> list[Match]:
        xp, (values, weights, sides), found = namespace(predicted, self.rows), self._data, []
        for j, likelihood in enumerate(self.likelihoods):
            own, value, weight = (part[..., j, :] for part in (predicted, values, weights))
            miss, slope = likelihood.compare(xp, own, value, self.least[..., j, None, None])
            measured, factor = weight > 0, xp.broadcast_to(weight * slope, miss.shape)
            side = 0 if sides is None else sides[..., j, :]
            deviation = None if deviations is None else deviations[..., j, :]
            residuals = xp.where(measured, weight * miss, 0)
            found.append(Match(residuals, factor, measured, value, own, side, deviation))
        return found

    def weigh(self, path: Path, extra: Any = 0, noise: NoiseLevel | None = None) -> list[Weighing]:
        """Each output's weighing. `extra` adds to their sums of squares."""
        deviations = None if path.deviations is None else path.deviations[..., 0, :, :]
        return self._weigh(path.outputs[..., 0, :, :], deviations, extra, noise or self.noise)

    def _weigh(
        self, predicted: Residuals, deviations: Any, extra: Any, noise: NoiseLevel
    ) -> list[Weighing]:
        xp, extra = namespace(predicted, self.rows), extra + self.rows.rest
        pairs = zip(self.likelihoods, self._matches(predicted, deviations), strict=True)
        return [
            likelihood.weigh(xp, match, extra[..., j], _column(noise, j))
            for j, (likelihood, match) in enumerate(pairs)
        ]

    def collapsed(self, path: Path) -> Bool[np.ndarray, "*batch segments outputs knots"]:
        """The samples at which a noise formula has fallen to nothing, since the model meets them.

        The likelihood grows without limit that way, so it is no estimate. Chance meets only one
        sample in a thousand so closely, and its noise is not far below all others'. Host level.
        """
        if path.deviations is None:
            return np.zeros(path.outputs[..., 0, :, :].shape, bool)
        (_, weights, sides), deviations = self._data, path.deviations[..., 0, :, :]
        exact = (weights > 0) & (deviations > 0) & (sides is None or sides == 0)
        met = np.abs(self.residuals(path)[0]) < 1e-3 * deviations
        met |= deviations**2 < _for_each(self.noise.floor)  # then only rounding is left
        others = np.where(exact & ~met, deviations, np.inf).min(axis=(-3, -1), keepdims=True)
        return exact & met & (deviations < 1e-4 * others) & np.isfinite(others)

    def log_likelihood(self, path: Path) -> Float[Any, "*batch"]:
        """At the most likely noise levels. Pooled rows must have had weights of 1."""
        xp, rows, noise = namespace(path), self.rows, self.noise._replace(freedom=self.rows.exact)
        total = -sum(each.loss for each in self.weigh(path, 0, noise))
        exact = True if rows.sides is None else rows.sides == 0
        for j, likelihood in enumerate(self.likelihoods):
            total -= likelihood.constant(xp, (rows.values * exact)[..., j], _column(noise, j))
        given = (rows.weights > 0) & self.known & exact
        return total + xp.log(xp.where(given, rows.weights, 1)).sum(axis=(-2, -1))

    def flat_loss(self) -> Float[Any, "*batch"]:
        """The loss of the best constant for each output, which any signal must improve on."""
        xp, (values, weights, _) = namespace(self.rows), self._data
        squares, tiny = weights**2, np.finfo(values.dtype).tiny
        means = _total(squares * values) / (_total(squares) + tiny)
        levels = [each.restore(xp, means[..., j]) for j, each in enumerate(self.likelihoods)]
        # Outputs with one noise formula have one level, here as in the model.
        shares = self.model.deviations.alike(self.model.outputs) * self.rows.counts[..., None, :]
        spreads = (shares * self.spreads[..., None, :]).sum(-1) / xp.maximum(shares.sum(-1), 1)
        weigh = partial(self._weigh, deviations=_for_each(spreads**0.5), extra=0)
        parts = weigh(_for_each(join(xp, levels, -1)), noise=self.noise)
        if self.by_sample:  # for which the mean is not the best, but one step away from it
            roots, scores = _joined(xp, parts, "roots"), _joined(xp, parts, "scores")
            moved = join(xp, levels, -1) - _total(roots * scores) / (_total(roots**2) + tiny)
            parts = weigh(_for_each(moved), noise=self.noise)
        return sum(each.loss for each in parts)

    def gaps(self, point: Point, path: Path) -> Float[Any, "*batch segments states"]:
        xp = namespace(point, path)
        gaps = xp.roll(path.end[..., 0, :], 1, axis=-2) - point.nodes
        return xp.where(self.segments.joined[:, None], gaps, 0)

    def linearise(
        self, point: Point, path: Path, penalty_weight: Any
    ) -> tuple[Assessment, Quadratic]:
        xp, noise, dtype = namespace(point, path, self.rows), self.noise, point.values.dtype
        gaps = self.gaps(point, path)
        weights = xp.asarray(penalty_weight, dtype)[..., None, None] * self.gap_weights
        shares = self.spreads / len(self.likelihoods)
        cost = (weights * gaps * gaps).sum(axis=(-2, -1))[..., None] * shares
        parts = self.weigh(path, cost, noise)
        loss, residuals = sum(each.loss for each in parts), _joined(xp, parts, "residuals")
        variance, columns = join(xp, [each.variance for each in parts], -1), _columns(path, parts)
        normal = xp.matmul(columns, columns.mT, **({} if xp is np else {"precision": "highest"}))
        carried = xp.where(
            self.segments.joined[:, None, None], xp.roll(path.end[..., 1:, :], 1, -3), 0
        )
        arrival = xp.concatenate([carried.mT, gaps[..., None]], axis=-1)
        weights = weights * (shares / variance).sum(axis=-1)[..., None, None]

        loss = loss + prior_terms(xp, self.table, point.values)[0]
        eps, error = np.finfo(dtype).eps, path.error.max(axis=-1)
        usable = xp.isfinite(loss + normal.sum(axis=(-3, -2, -1)) + arrival.sum(axis=(-3, -2, -1)))
        rounding = (
            10 * eps * (xp.abs(loss) + (self.peaks * xp.sqrt(noise.freedom / variance)).sum(-1))
        )
        steps = xp.diff(residuals, axis=-1)
        white = _total(steps * steps) / 2 + _total(residuals[..., :1] ** 2) + self.rows.rest
        squares = _total(residuals * residuals) + self.rows.rest
        assessment = Assessment(
            xp.where(usable & (error < _UNUSABLE), loss, np.inf),
            (cost / variance).sum(axis=-1) / 2,
            rounding,
            variance,
            (squares / (white + noise.freedom * noise.floor)).max(axis=-1),
            (self.rows.counts * self.spreads / variance).sum(axis=-1),
            error,
        )
        return assessment, Quadratic(normal, arrival, xp.broadcast_to(weights, gaps.shape))


def _columns(path: Path, parts: list[Weighing]) -> Float[Any, "*batch segments columns terms"]:
    """The scores stand beside the Jacobian, so one product gives the curvature and the gradient."""
    xp = namespace(path, parts[0].loss)

    def along(bundle: Any, roots: Any) -> Any:
        roots = roots[..., None, :, :]
        return xp.where(roots != 0, bundle[..., 1:, :, :] * roots, 0)

    slopes, scores = along(path.outputs, _joined(xp, parts, "roots")), _joined(xp, parts, "scores")
    if path.deviations is not None:  # each sample then has a second row, for its scale
        none = (0 * scores[..., 0, :],) * 3
        own = zip(*(each.deviation_rows or none for each in parts), strict=True)
        roots, more, cross = (join(xp, each, -2) for each in own)
        slopes = slopes + along(path.deviations, cross)
        slopes = xp.concatenate([slopes, along(path.deviations, roots)], axis=-2)
        scores = xp.concatenate([scores, more], axis=-2)
    columns = xp.concatenate([slopes, scores[..., None, :, :]], axis=-3)
    return columns.reshape(*columns.shape[:-2], -1)


def _joined(xp: Any, parts: list[Weighing], name: str) -> Residuals:
    return join(xp, [getattr(each, name) for each in parts], -2)


def _column(noise: NoiseLevel, output: int) -> NoiseLevel:
    return NoiseLevel(*(part[..., output] for part in noise))


def _total(rows: Residuals) -> Float[Any, "*batch outputs"]:
    return rows.sum(axis=-1).sum(axis=-2)


def _for_each(values: Float[Any, "*batch outputs"]) -> Residuals:
    return values[..., None, :, None]
