"""Measured inputs between their samples."""

from typing import Any, Literal, cast, get_args

import equinox as eqx
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxident.errors import unknown_name
from jaxident.numerics.backend import namespace
from jaxident.numerics.linalg import solve_tridiagonal

Interpolation = Literal["hold", "linear", "cubic"]


class _Unnamed(str):
    __slots__ = ()


# The default of a method's settings. It equals "cubic", but `fit` can tell that nobody chose it.
UNNAMED = cast(Interpolation, _Unnamed("cubic"))


def is_named(kind: Interpolation) -> bool:
    """Whether somebody chose it. The type tells, since a copy or a pickle keeps that."""
    return not isinstance(kind, _Unnamed)


def check_interpolation(kind: str) -> None:
    if kind not in get_args(Interpolation):
        raise unknown_name("interpolation", kind, get_args(Interpolation))


class Interpolant(eqx.Module):
    """One polynomial from each sample to the next, lowest power first."""

    times: Float[Any, " samples"]
    coefficients: Float[Any, "samples powers inputs"]

    def after(self, index: Int[ArrayLike, "*shape"], t: ArrayLike) -> Float[Any, "*shape inputs"]:
        """The value at `t`, which lies between sample `index` and the next."""
        xp = namespace(self.times, self.coefficients, index, t)
        offset = (t - xp.asarray(self.times)[index])[..., None]
        coefficients = xp.asarray(self.coefficients)[index]
        value = coefficients[..., -1, :] + xp.zeros_like(offset)
        for power in reversed(range(coefficients.shape[-2] - 1)):
            value = value * offset + coefficients[..., power, :]
        return value

    def __call__(self, t: Float[ArrayLike, "*shape"]) -> Float[Any, "*shape inputs"]:
        """The value at `t`, for a single record."""
        xp = namespace(self.times, t)
        return self.after(xp.maximum(xp.searchsorted(self.times, t, side="right") - 1, 0), t)


def interpolate(
    times: Float[Any, " samples"],
    values: Float[Any, "samples inputs"],
    kind: Interpolation = "cubic",
    first: Bool[Any, " samples"] | None = None,
) -> Interpolant:
    """A function of time through the sampled `values` of the inputs at `times`.

    `kind` is `"hold"`, `"linear"` or `"cubic"`, a not-a-knot spline. `first` is as in `Record`, and
    each record is interpolated on its own. NumPy arrays give NumPy arrays, with nothing compiled.
    """
    check_interpolation(kind)
    if kind == "hold" or values.shape[1] == 0:
        return Interpolant(times, values[:, None])
    xp = namespace(times, values, first)
    starts = xp.asarray(xp.arange(len(times)) == 0 if first is None else first)[:, None]
    last = xp.roll(starts, -1)
    step = xp.where(last, 1, (xp.roll(times, -1) - times)[:, None])
    chord = xp.where(last, 0, (xp.roll(values, -1, 0) - values) / step)
    if kind == "linear":
        return Interpolant(times, xp.stack([values, chord], axis=1))
    slope = _spline_slopes(step, chord, starts, last)
    bend = (slope + xp.roll(slope, -1, 0) - 2 * chord) / step
    higher = [xp.where(last, 0, c) for c in ((chord - slope) / step - bend, bend / step)]
    return Interpolant(times, xp.stack([values, slope, *higher], axis=1))


def _spline_slopes(
    step: Float[Any, "samples 1"],
    chord: Float[Any, "samples inputs"],
    first: Bool[Any, "samples 1"],
    last: Bool[Any, "samples 1"],
) -> Float[Any, "samples inputs"]:
    """Solve one tridiagonal system for all records; their end rows uncouple them."""
    xp = namespace(step, chord, first)

    def shifted(array: Any, by: int) -> Any:
        return xp.roll(array, -by, 0)

    def end_row(near: int, far: int, inward: int, other_end: Any) -> tuple[Any, Any, Any]:
        """The diagonal, the neighbour's coefficient and the right side at a record's end."""
        a, b = shifted(step, near), shifted(step, far)
        inner, outer = shifted(chord, near), shifted(chord, far)
        not_a_knot = (b, a + b, ((3 * a + 2 * b) * b * inner + a * a * outer) / (a + b))
        # Records of one, two and three samples get a constant, a line and a parabola.
        short = [(1, 0, 0), (1, 0, inner), (1, 1, 2 * inner)]
        row = not_a_knot
        for reach in reversed(range(3)):
            ends = shifted(other_end, reach * inward)
            row = tuple(xp.where(ends, s, r) for s, r in zip(short[reach], row, strict=True))
        return row[0], row[1], row[2]

    def by_row(head: ArrayLike, tail: ArrayLike, interior: Any) -> Any:
        return xp.where(first, head, xp.where(last, tail, interior))

    head, tail = end_row(0, 1, 1, last), end_row(-1, -2, -1, first)
    before = shifted(step, -1)
    right = by_row(head[2], tail[2], 3 * (step * shifted(chord, -1) + before * chord))
    bands = by_row(0, tail[1], step), by_row(head[0], tail[0], 2 * (before + step))
    upper = by_row(head[1], 0, before)
    return solve_tridiagonal(*bands, upper, right)
