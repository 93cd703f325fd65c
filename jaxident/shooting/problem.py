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
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident.integrate.forcing import Forcing
from jaxident.integrate.march import Path, Schedule, Solver, march
from jaxident.model import Model
from jaxident.model.parameters import ParameterTable
from jaxident.numerics.backend import namespace
from jaxident.shooting import densities
from jaxident.shooting.densities import NoiseModel, spread_over, total
from jaxident.shooting.rows import Rows
from jaxident.shooting.segments import Segments

# Below this share of the smallest sample, the logarithm of a prediction goes on along its tangent.
_LOG_MARGIN = 0.01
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
    """`origins` are the times of the records' starts. `spreads` is the variance of each output's
    weighted samples, and `peaks` their size. `gap_weights` is one over each squared `size` above,
    times the samples in a segment. `degrees` is given for Student t noise, and `least`, each
    output's smallest sample, for log-normal noise."""

    model: Model
    table: ParameterTable
    segments: Segments
    rows: Rows
    forcing: Forcing
    origins: Float[Any, " records"]
    known: Any
    spreads: Float[Any, " outputs"]
    peaks: Float[Any, " outputs"]
    solver: Solver
    gap_weights: Float[Any, "*batch segments states"]
    least: Float[Any, " outputs"] | None = None
    degrees: float | None = field(default=None, metadata={"static": True})

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @property
    def noise(self) -> NoiseModel:
        xp, counts = namespace(self.rows), self.rows.counts
        unknowns = (~self.table.fixed * self.table.share[None]).sum()
        freedom = xp.maximum(counts, 1e-6) * xp.maximum(
            1 - unknowns / (counts.sum() + 1e-6), 1 / (counts.sum() + 1)
        )
        eps = np.finfo(counts.dtype).eps
        floor = eps * self.spreads + (100 * eps * self.peaks) ** 2 + np.finfo(counts.dtype).tiny
        return NoiseModel(freedom, floor, self.known)

    @property
    def begins(self) -> Float[Any, " segments"]:
        """The time of each node."""
        segments, ends = self.segments, self.rows.times[self.segments.node_rows]
        return namespace(self.rows, segments).where(
            segments.joined, ends, self.origins[segments.record]
        )

    def shoot(self, point: Point, begins: Any = None) -> Path:
        return self.shoot_with(point, self.solver, begins)

    def shoot_with(self, point: Point, solver: Solver, begins: Any = None) -> Path:
        """Each segment from its node, which may lie at other times, `begins`, before its rows."""
        xp, segments = namespace(point, self.rows), self.segments
        begins = self.begins if begins is None else begins
        knots = xp.concatenate([begins[:, None], self.rows.times[segments.rows]], axis=1)
        spans = xp.asarray(self.forcing.spans)[..., segments.record, :]
        schedule = Schedule(knots, ~segments.joined, spans, self.forcing.pieces)
        params = point.values[..., segments.record, point.nodes.shape[-1] :]
        return march(self.model, solver, schedule, params, point.nodes)

    def residuals(self, path: Path) -> tuple[densities.Residuals, Any]:
        """Weighted, and the factor that turns a change of the outputs into one of them."""
        xp, segments = namespace(path, self.rows), self.segments
        values = self.rows.values[..., segments.rows, :].mT  # each of a batch may have its own
        weights = self.rows.weights[segments.rows].mT
        weights, predicted = weights * segments.inside[:, None], path.outputs[..., 0, :, :]
        factor = weights
        if self.least is not None:
            edge = _LOG_MARGIN * self.least[None, :, None]
            factor = weights / xp.maximum(predicted, edge)
            predicted = xp.log(xp.maximum(predicted, edge)) + xp.minimum(predicted / edge - 1, 0)
        return xp.where(weights > 0, weights * (predicted - values), 0), factor

    def weigh(self, residuals: Any, extra: Any, noise: NoiseModel) -> densities.Weighing:
        xp, extra = namespace(residuals), extra + self.rows.rest
        if self.degrees is None:
            return densities.gaussian(xp, residuals, extra, noise)
        measured = (self.rows.weights[self.segments.rows].mT > 0) & self.segments.inside[:, None]
        return densities.student_t(xp, residuals, extra, noise, measured, self.degrees)

    def log_likelihood(self, path: Path) -> Float[Any, "*batch"]:
        """At the most likely noise levels. Pooled rows must have had weights of 1."""
        xp, noise = namespace(path), self.noise._replace(freedom=self.rows.counts)
        loss = self.weigh(self.residuals(path)[0], 0, noise).loss
        seen = self.rows.weights > 0
        stretch = xp.log(xp.where(seen & self.known[None], self.rows.weights, 1)).sum()
        stretch -= 0 if self.least is None else self.rows.values.sum()
        return stretch - loss - densities.constant(xp, noise, self.degrees)

    def gaps(self, point: Point, path: Path) -> Float[Any, "*batch segments states"]:
        xp = namespace(point, path)
        gaps = xp.roll(path.end[..., 0, :], 1, axis=-2) - point.nodes
        return xp.where(self.segments.joined[:, None], gaps, 0)

    def linearise(
        self, point: Point, path: Path, penalty_weight: Any
    ) -> tuple[Assessment, Quadratic]:
        xp, noise, dtype = namespace(point, path, self.rows), self.noise, point.values.dtype
        (residuals, factor), gaps = self.residuals(path), self.gaps(point, path)
        weights = xp.asarray(penalty_weight, dtype)[..., None, None] * self.gap_weights
        shares = self.spreads / len(self.spreads)
        cost = (weights * gaps * gaps).sum(axis=(-2, -1))[..., None] * shares
        loss, scores, curvature, variance = self.weigh(residuals, cost, noise)

        # The scores stand beside the Jacobian, so one product gives the curvature and the gradient.
        root = spread_over(xp.sqrt(curvature))
        scale = (factor * root)[..., None, :, :]
        slopes = xp.where(scale > 0, path.outputs[..., 1:, :, :] * scale, 0)
        columns = xp.concatenate([slopes, (scores / root)[..., None, :, :]], axis=-3)
        columns = columns.reshape(*columns.shape[:-2], -1)
        normal = xp.matmul(columns, columns.mT, **({} if xp is np else {"precision": "highest"}))
        carried = xp.where(
            self.segments.joined[:, None, None], xp.roll(path.end[..., 1:, :], 1, -3), 0
        )
        arrival = xp.concatenate([carried.mT, gaps[..., None]], axis=-1)
        weights = weights * (shares / variance).sum(axis=-1)[..., None, None]

        loss = loss + densities.prior_terms(xp, self.table, point.values)[0]
        eps, error = np.finfo(dtype).eps, path.error.max(axis=-1)
        usable = xp.isfinite(loss + normal.sum(axis=(-3, -2, -1)) + arrival.sum(axis=(-3, -2, -1)))
        rounding = (
            10 * eps * (xp.abs(loss) + (self.peaks * xp.sqrt(noise.freedom / variance)).sum(-1))
        )
        steps = xp.diff(residuals, axis=-1)
        white = total(steps * steps) / 2 + total(residuals[..., :1] ** 2) + self.rows.rest
        squares = total(residuals * residuals) + self.rows.rest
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
