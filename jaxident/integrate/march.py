"""Run the kernel over any number of lanes and times, from the host or inside a traced program."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxident.integrate.kernel import Knots, Position, advance
from jaxident.integrate.lanes import Lanes, come_to_rest, rest_reads_inputs
from jaxident.integrate.sensitivities import gathered, passes, passive_columns
from jaxident.model import Model
from jaxident.numerics.backend import namespace
from jaxident.numerics.compilation import quick_options

# On the host every call has one shape, so an equation compiles once whatever the record. A call
# takes lanes enough to fill about this many numbers of their bundles, and intervals in proportion.
_NUMBERS, _INTERVALS_PER_LANE = 512, 2
_FEWEST_PIECES = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solver:
    """How finely to solve. The arrays broadcast against the lanes.

    `tolerance` bounds each step's relative error, with `sizes` as a first idea of each state's
    peak. `step_budget` bounds a lane's steps, and `widths` rounds its jumps: see
    `language.smoothing`.
    """

    tolerance: Any
    step_budget: Any
    sizes: Float[Any, "*lanes states"]
    widths: Float[Any, "*lanes switches"]
    stiff: bool = field(default=False, metadata={"static": True})


class Schedule(NamedTuple):
    """Each lane's times, whether it opens a record, and that record's `span` of input `pieces`."""

    times: Float[Any, "segments knots"]
    fresh: Bool[np.ndarray, " segments"]
    span: Int[np.ndarray, "segments 2"]
    pieces: Float[Any, "pieces columns"]


class Path(NamedTuple):
    """Values at each time but the first. A bundle is a value, then its derivatives along the
    lane's start and its parameters. `deviations` are the values of any noise formulas."""

    outputs: Float[Any, "*lanes bundle outputs knots"]
    states: Float[Any, "*lanes states knots"]
    switches: Float[Any, "*lanes switches knots"]
    end: Float[Any, "*lanes bundle states"]
    error: Float[Any, "*lanes"]  # the largest beyond the tolerance, as a share of a state's peak
    steps: Float[Any, "*lanes"]  # besides one for each interval
    deviations: Float[Any, "*lanes bundle outputs knots"] | None = None


def march(
    model: Model,
    solver: Solver,
    schedule: Schedule,
    params: Float[Any, "*batch segments parameters"],
    starts: Float[Any, "*batch segments states"],
) -> Path:
    """A lane for each row of `starts`. NumPy arrays give NumPy arrays, and need float64 enabled."""
    xp, shape, dtype = namespace(params, starts, schedule), starts.shape[:-1], starts.dtype
    count, states = math.prod(shape), starts.shape[-1]

    def by_lane(values: Any, *trailing: int, kind: Any = dtype) -> Any:
        values = xp.broadcast_to(xp.asarray(values, kind), (*shape, *trailing))
        return values.reshape(count, *trailing).T

    lanes = Lanes(
        by_lane(params, params.shape[-1]),
        by_lane(solver.widths, solver.widths.shape[-1]),
        by_lane(schedule.times, schedule.times.shape[-1]),
        by_lane(schedule.span, 2, kind=np.int32),
        by_lane(schedule.fresh, kind=bool),
        xp.maximum(by_lane(solver.tolerance), 30 * float(np.finfo(dtype).eps)),
    )
    sizes, step_budget = by_lane(solver.sizes, states), by_lane(solver.step_budget)
    starts, pieces = by_lane(starts, states), xp.asarray(schedule.pieces, dtype)

    def along(columns: np.ndarray) -> tuple[Position, Knots]:
        seeds = (columns[:, None] == np.arange(states)).astype(dtype)[..., None]
        bundle = xp.concatenate([starts[None], xp.broadcast_to(seeds, (*seeds.shape[:2], count))])
        position = Position(bundle, sizes, xp.zeros_like(sizes), by_lane(np.inf), step_budget)
        if model.changes:
            unset = xp.full((len(bundle), len(model.changed), count), np.nan, dtype)
            position = position._replace(earlier=unset)
        run = _in_groups if xp is np else _traced
        return run(model, solver.stiff, columns, lanes, position, pieces)

    all_fresh = isinstance(schedule.fresh, np.ndarray) and bool(schedule.fresh.all())
    carried = passes(model, all_fresh=all_fresh, one_shape=xp is np)
    runs = [along(columns) for columns in carried]
    (position, knots), width = runs[0], states + params.shape[-1]
    end = gathered(xp, [each.bundle for each, _ in runs], carried, width, axis=0)
    observed = [np.append(columns, passive_columns(model)) for columns in carried]
    outputs = gathered(xp, [each.outputs for _, each in runs], observed, width, axis=1)

    def by_row(values: Any, *axes: int) -> Any:
        values = values.transpose(*axes)
        return values.reshape(*shape, *values.shape[1:])

    values, outputs, deviations = by_row(knots.values, 2, 1, 0), by_row(outputs, 3, 1, 2, 0), None
    if model.deviations.formulas:
        outputs, deviations = xp.split(outputs, 2, axis=-2)
    error = (position.excess / xp.maximum(position.peak, np.finfo(dtype).tiny)).max(axis=0)
    return Path(
        outputs,
        values[..., :states, :],
        values[..., states:, :],
        by_row(end, 2, 0, 1),
        error.reshape(shape),
        (step_budget - position.step_budget).reshape(shape),
        deviations,
    )


def _in_groups(
    model: Model, stiff: bool, columns: Any, lanes: Lanes, position: Position, pieces: np.ndarray
) -> tuple[Position, Knots]:
    (rows, states, count), intervals = position.bundle.shape, len(lanes.times) - 1
    width = int(np.clip(2 ** round(math.log2(_NUMBERS / (rows * states))), 4, 32))
    length = _INTERVALS_PER_LANE * max(width, 8)
    if model.inputs:
        size = _FEWEST_PIECES * 4 ** math.ceil(max(math.log(len(pieces) / _FEWEST_PIECES, 4), 0))
        pieces = np.pad(pieces, [(0, size - len(pieces)), (0, 0)])
        pieces = jax.device_put(pieces)
    idle = np.isnan(lanes.params).any(axis=0)
    if model.starts_at_rest:
        run = partial(_program(come_to_rest, model), columns, pieces=pieces)
        resting = np.flatnonzero(lanes.fresh & ~idle)
        position = position._replace(bundle=_rested(model, run, lanes, position, resting, width))
    program, final = _program(advance, model, stiff), jax.tree.map(np.array, position)
    outputs = np.empty((count, rows + len(passive_columns(model)), model.channels, intervals))
    values = np.empty((count, states + len(lanes.widths), intervals))
    knots = Knots(outputs.transpose(3, 1, 2, 0), values.transpose(2, 1, 0))
    outputs[idle] = values[idle] = final.bundle[..., idle] = np.nan

    for used, chosen in _groups(np.flatnonzero(~idle), width):
        group = Lanes(*(part[..., chosen] for part in lanes))
        at = Position(*(part[..., chosen] for part in position if part is not None))
        for done in range(0, intervals, length):
            crossed = min(length, intervals - done)
            times = group.times[np.minimum(done + np.arange(length + 1), intervals)]
            part = group._replace(times=times, fresh=group.fresh & (done == 0))
            at, found = program(columns, part, at, pieces, np.int32(crossed))
            for whole, piece in zip(knots, map(np.asarray, found), strict=True):
                whole[done : done + crossed, ..., used] = piece[:crossed, ..., : len(used)]
        for whole, piece in zip(final[:-1], at[:-1], strict=True):
            whole[..., used] = np.asarray(piece)[..., : len(used)]
    return final, knots


def _rested(
    model: Model, run: Callable, lanes: Lanes, position: Position, wanted: np.ndarray, width: int
) -> np.ndarray:
    """The bundles, with the `wanted` at rest. Each distinct steady state is found once.

    Lanes differ widely in the steps that this takes, so fewer wait for each other.
    """
    bundle, lanes = position.bundle.copy(), lanes._replace(times=lanes.times[:1])
    causes = [lanes.params, lanes.widths, lanes.tolerance[None], bundle[0]]
    causes = np.concatenate(causes + [lanes.span] * rest_reads_inputs(model))[:, wanted]
    _, distinct, twins = np.unique(causes, axis=1, return_index=True, return_inverse=True)
    for used, chosen in _groups(wanted[distinct], width // 2):
        found = run(Lanes(*(part[..., chosen] for part in lanes)), bundle[..., chosen])
        bundle[..., used] = np.asarray(found)[..., : len(used)]
    bundle[..., wanted] = bundle[..., wanted[distinct][twins]]
    return bundle


def _groups(lanes: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's lanes, and the same with the last repeated to fill the `width`."""
    for first in range(0, len(lanes), width):
        used = lanes[first : first + width]
        yield used, used[np.minimum(np.arange(width), len(used) - 1)]


@lru_cache(maxsize=256)
def _program(function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
    return jax.jit(partial(function, *settings), **quick_options())


def _traced(model: Model, stiff: bool, columns: Any, *arguments: Any) -> tuple[Position, Knots]:
    """`vmap` adds lanes. Its own rule would put the trials first, where they do not vectorise."""

    @custom_vmap
    def run(lanes: Lanes, position: Position, pieces: Any) -> tuple[Position, Knots]:
        if model.starts_at_rest:
            rest = come_to_rest(model, columns, lanes, position.bundle, pieces)
            position = position._replace(bundle=rest)
        count = len(lanes.times) - 1
        return advance(model, stiff, columns, lanes, position, pieces, count, unrolled=True)

    @run.def_vmap
    def more_lanes(size: int, batched: Any, lanes: Lanes, position: Position, pieces: Any) -> Any:
        def merged(part: Any, is_batched: bool) -> Any:
            part = part if is_batched else jnp.broadcast_to(part, (size, *part.shape))
            return jax.lax.collapse(jnp.moveaxis(part, 0, -1), part.ndim - 2)

        width = len(lanes.tolerance.T)
        lanes, position = jax.tree.map(merged, (lanes, position), tuple(batched[:2]))
        if batched[2]:
            offsets = jnp.tile(jnp.arange(size, dtype=jnp.int32) * pieces.shape[1], width)
            lanes, pieces = lanes._replace(span=lanes.span + offsets[None]), jnp.concatenate(pieces)
        found = jax.tree.map(
            lambda part: jnp.moveaxis(part.reshape(*part.shape[:-1], width, size), -1, 0),
            run(lanes, position, pieces),
        )
        return found, jax.tree.map(lambda _: True, found)

    return run(*arguments)
