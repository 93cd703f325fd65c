"""Starts that a batch can share: a dictionary of simulated curves, and each record's nearest.

The records of a batch share their equation, so a few thousand starts need be simulated only once.
With c a curve and y a record of weights w, their distance is

    sum w^2 (c - y)^2  =  (w^2) . c^2  -  2 (w^2 y) . c  +  sum w^2 y^2,

so two matrix products compare every record with every curve, whatever samples are missing. The
nearest few curves then start Gauss–Newton. Magnetic resonance fingerprinting does the same (Ma et
al., Nature 495, 2013).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxident.language.expression import names
from jaxident.model import Model
from jaxident.numerics.backend import namespace
from jaxident.search.starts import Starts, Values
from jaxident.shooting.problem import Point, Problem

ENTRIES = 2048
STARTS = 8  # for one record, at most
_FEWEST_STEPS = 100  # besides those to the rows: a curve that needs far more is not worth having


class Dictionary(NamedTuple):
    """The `curves` of some `values`, on the scale of their likelihoods and less a `level`.

    Each row of `strata` lists entries of which only the nearest becomes a start.
    """

    values: Float[Any, "entries records unknowns"]
    curves: Float[Any, "entries rows outputs"]
    level: Float[Any, " outputs"]
    strata: Int[Any, "strata members"]

    @staticmethod
    @np.errstate(all="ignore")
    def of(problem: Problem, values: Values) -> "Dictionary":
        """On the rows of `problem`, by single shooting. A curve that diverges is nowhere near."""
        budget = _FEWEST_STEPS + np.max(problem.solver.step_budget) / 8
        rough = dataclasses.replace(problem.solver, tolerance=1e-3, step_budget=budget)
        problem = problem.replace(solver=rough)
        path = problem.shoot(as_point(problem, values))
        outputs = problem.segments.by_lane_and_row(path.outputs[:, :, 0])
        curves = np.stack(
            [
                each.compare(np, outputs[..., j], 0, problem.least[..., j, None])[0]
                for j, each in enumerate(problem.likelihoods)
            ],
            axis=-1,
        )
        level = np.nanmedian(curves, axis=(0, 1))
        far = 1e6 * np.nanmedian(np.abs(curves - level), axis=(0, 1))
        curves = np.clip(np.nan_to_num(curves - level, nan=np.inf), -far, far)
        return Dictionary(values, curves, level, _strata(problem.model, values))

    def nearest(
        self,
        values: Float[Any, "*batch rows outputs"],
        weights: Float[Any, "*batch rows outputs"],
        count: int = STARTS,
    ) -> tuple[Float[Any, "*batch count records unknowns"], Float[Any, "*batch"]]:
        """The starts for records on the dictionary's rows, with squared `weights`, best first, and
        the distance to the best."""
        xp, curves = namespace(self, values), self.curves.reshape(len(self.curves), -1).T
        options, centred = {} if xp is np else {"precision": "highest"}, values - self.level

        def times(rows: Any, matrix: Any) -> Any:
            return xp.matmul(rows.reshape(*rows.shape[:-2], -1), matrix, **options)

        distances = times(weights, curves**2) - 2 * times(weights * centred, curves)
        grouped = distances[..., self.strata]
        chosen = _smallest(grouped.min(axis=-1), count)
        members = xp.take_along_axis(grouped, chosen[..., None], axis=-2).argmin(axis=-1)
        least = distances.min(axis=-1) + (weights * centred**2).sum(axis=(-2, -1))
        return self.values[self.strata[chosen, members]], least

    def nearest_to(self, problem: Problem, count: int = STARTS) -> Any:
        """For a `problem` on the dictionary's own rows."""
        rows = problem.rows
        return self.nearest(rows.values, rows.weights**2 / problem.spreads[..., None, :], count)[0]


def timing_parameters(model: Model) -> list[int]:
    """Those that time an event. The likelihood has a kink wherever the event passes a sample, and
    may have an optimum between each two."""
    timing = model.jumps.timing | {n.name for signal in model.signals for n in names(signal.delay)}
    return [index for index, name in enumerate(model.parameters) if name in timing]


def _strata(model: Model, values: Values, width: float = 0.15) -> Int[np.ndarray, "strata members"]:
    """Entries that time an event alike, to a `width` in its logarithm, share a stratum. The starts
    then lie between different samples. Without events, each entry stands alone."""
    if not (timing := timing_parameters(model)):
        return np.arange(len(values), dtype=np.int32)[:, None]
    times = values[:, 0, len(model.states) + timing[0]]
    labels = np.where(times > 0, np.floor(np.log(np.abs(times) + 1e-300) / width), np.inf)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    groups = sorted(groups, key=len)[-4 * STARTS :]
    groups += groups[-1:] * (4 * STARTS - len(groups))
    return np.array([np.resize(each, len(values) // STARTS) for each in groups], np.int32)


def _smallest(distances: Float[Any, "*batch entries"], count: int) -> Any:
    """The places of the `count` smallest, in order."""
    xp = namespace(distances)
    chosen = xp.argpartition(distances, count - 1, axis=-1)[..., :count]
    order = xp.argsort(xp.take_along_axis(distances, chosen, axis=-1), axis=-1)
    return xp.take_along_axis(chosen, order, axis=-1)


def draw_entries(sources: Sequence[Starts], optima: Values) -> Values:
    """Half are sized from the data of the `sources`, as a race's starts are. The others scatter
    about the `optima` of some records, by up to a decade. Every other one has its sines retuned."""
    random, table = np.random.default_rng(0), sources[0].task.table
    share = -(-ENTRIES // (2 if len(optima) else 1) // len(sources))
    values = np.concatenate([each.draw(random, share)[0] for each in sources])[:ENTRIES]
    if len(optima):
        near = optima[random.integers(len(optima), size=ENTRIES - len(values))]
        spread = random.uniform(0.1, 1.2, (len(near), 1, 1))
        near = near * np.exp(spread * random.standard_normal((len(near), 1, near.shape[-1])))
        values = np.concatenate([values, np.clip(near, table.low, table.high)])
    values[1::2] = sources[0].retuned(random, values[1::2])
    wanted = np.flatnonzero(~sources[0].too_fast(values))
    return values[np.resize(wanted, ENTRIES)] if len(wanted) else values


def as_point(problem: Problem, values: Any, nodes: Any = None) -> Point:
    """The first node is the start, and so is any inner one that `nodes` has as NaN."""
    xp, starts = namespace(values), values[..., : len(problem.model.states)]
    if nodes is None:
        return Point(values, starts)
    return Point(
        values, xp.where(xp.isnan(nodes) | ~problem.segments.joined[:, None], starts, nodes)
    )
