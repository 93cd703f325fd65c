"""Filtered windows to parameters: by least squares, less the noise's share, or by instruments."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxident.estimators.filtered.ridge import solve_ridge
from jaxident.estimators.filtered.rows import regression_rows
from jaxident.estimators.filtered.windows import Bank, FilteredWindows
from jaxident.model import Model
from jaxident.numerics.linalg import serial, solve_upper, triangle

Derivatives = Float[Array, "windows views outputs derivatives"]
Table = Float[Array, "windows views outputs parameters+1"]
Square = Float[Array, "parameters parameters"]
Switch = bool | Bool[Array, ""]


class Rule(NamedTuple):
    """What sets the methods apart once their filters have run. The switches may be traced."""

    ridge: float | Array = 0.0
    weighted: Switch = True
    taper: Switch = True
    corrected: Switch = False
    bound: float | None = None
    floor: float = 0.01


class FilterRegression(eqx.Module):
    """The weighted rows of one record, as functions of its filtered derivatives."""

    model: Model
    windows: FilteredWindows
    weights: Float[Array, "windows outputs"]
    # The change in a window's derivatives from a unit of each independent source of noise.
    directions: Float[Array, "sources views outputs derivatives"]
    bound: float | None
    # To the basis in which the measured features are orthonormal.
    whitener: Square | None = None

    def table(self, derivatives: Derivatives) -> Table:
        """Features, with the targets as a last column."""
        windows = self.windows
        powers = jnp.arange(derivatives.shape[-1], dtype=derivatives.dtype)
        in_time = derivatives * (windows.step[:, None] ** -powers[None])[:, None, None]
        features, targets = jax.vmap(regression_rows, (None, 1, 1, 1), 1)(
            self.model, in_time, windows.inputs, windows.times
        )
        if self.whitener is not None:
            features = jnp.matmul(features, self.whitener, precision="highest")
        table = jnp.concatenate([features, targets[..., None]], axis=-1)
        return table * self.weights[:, None, :, None]

    def instruments(self, table: Table) -> Float[Array, "windows views outputs parameters"]:
        """Each view is instrumented by the other's features; a single view by its own."""
        features = table[:, ::-1, :, :-1] / table.shape[1]
        if self.bound is None:
            return features
        squares = (table[:, ::-1, :, :-1] ** 2).sum(axis=-1, keepdims=True)
        rows = (self.weights > 0).sum().astype(table.dtype)
        length = jnp.sqrt(squares * rows / features.shape[-1] + 1e-12)  # 1 for a typical row
        return features / (1 + length / self.bound)

    def moments(self, derivatives: Derivatives) -> Float[Array, "parameters parameters+1"]:
        table = self.table(derivatives)
        return jnp.einsum("wvoi,wvoj->ij", self.instruments(table), table, precision="highest")

    def along(self, function: Callable, direction: Array) -> Callable:
        """The derivative of `function` as every window moves by `direction`."""

        def derivative(derivatives: Derivatives) -> Array:
            tangent = jnp.broadcast_to(direction[None], derivatives.shape)
            return jax.jvp(function, (derivatives,), (tangent,))[1]

        return derivative

    def noise_moments(self) -> Float[Array, "parameters parameters+1"]:
        """What noise adds to the moments on average: half its covariance times their Hessian."""

        def curvature(direction: Array) -> Array:
            twice = self.along(self.along(self.moments, direction), direction)
            return twice(self.windows.derivatives)

        return jax.lax.map(curvature, self.directions).sum(axis=0) / 2


class FilterSolution(NamedTuple):
    regression: FilterRegression
    params: Float[Array, " parameters"]
    # `params` is one of these two: with the noise's bias left in, and taken out.
    plain: Float[Array, " parameters"]
    corrected: Float[Array, " parameters"]
    # `params` in the basis of the whitened features.
    whitened: Float[Array, " parameters"]
    # The change in `params` from a change in the whitened moment conditions.
    gain: Square
    # The share of signal, not noise, in the weakest combination of the features.
    strength: Float[Array, ""]
    status: Int32[Array, ""]


def solve(
    model: Model, windows: FilteredWindows, bank: Bank, noise: Float[Array, " outputs"], rule: Rule
) -> FilterSolution:
    weights = _weights(model, windows, bank, noise, rule)
    raw = FilterRegression(model, windows, weights, _directions(bank, noise), rule.bound)
    table = raw.table(windows.derivatives)
    views, count = table.shape[1], table.shape[-1] - 1
    rows = table.reshape(-1, count + 1)
    least_squares, status = solve_ridge(rows[:, :-1], rows[:, -1], rule.ridge)

    identity = jnp.eye(count, dtype=rows.dtype)
    root = triangle(jnp.vstack([rows[:, :-1] / views**0.5, rule.ridge * identity]))
    whitener = solve_upper(root, identity)
    regression = FilterRegression(model, windows, weights, raw.directions, rule.bound, whitener)
    penalty = jnp.matmul(whitener.T, whitener, precision="highest") * rule.ridge**2
    moments = regression.moments(windows.derivatives).at[:, :-1].add(penalty)

    def solved(moments: Array) -> tuple[Array, Array, Array]:
        inverse, strength = _floored_inverse(moments[:, :-1], rule.floor)
        gain = jnp.matmul(whitener, inverse, precision="highest")
        return jnp.matmul(gain, moments[:, -1], precision="highest"), gain, strength

    corrected, corrected_gain, strength = solved(moments - regression.noise_moments())
    plain, plain_gain = (least_squares, whitener) if views == 1 else solved(moments)[:2]
    params = _either(rule.corrected, corrected, plain)
    gain = _either(rule.corrected, corrected_gain, plain_gain)
    whitened = jnp.matmul(root, params, precision="highest")
    return FilterSolution(regression, params, plain, corrected, whitened, gain, strength, status)


def _weights(
    model: Model, windows: FilteredWindows, bank: Bank, noise: Float[Array, " outputs"], rule: Rule
) -> Float[Array, "windows outputs"]:
    """Equations count by the noise in their left sides, whatever their units and rates."""
    orders = jnp.array(model.orders, noise.dtype)
    gains = jnp.linalg.norm(jnp.asarray(bank.mixing[0], noise.dtype), axis=1)
    precision = (
        windows.step[:, None] ** orders[None] / (noise * gains[np.array(model.orders)])[None]
    )
    weights = _either(rule.weighted, precision, jnp.ones_like(precision))
    weights = _either(rule.taper, weights * windows.ramp[:, None], weights)
    return jnp.where(windows.used[:, None], weights, 0)


def _either(switch: Switch, on: Array, off: Array) -> Array:
    """A fixed switch leaves the other branch unused, so that it is never compiled."""
    return (on if switch else off) if isinstance(switch, bool) else jnp.where(switch, on, off)


def _directions(
    bank: Bank, noise: Float[Array, " outputs"]
) -> Float[Array, "sources views outputs derivatives"]:
    """Sources run over outputs, then views, then modes."""
    mixing = jnp.asarray(bank.mixing, noise.dtype)
    views = jnp.eye(len(mixing), dtype=noise.dtype)
    every = jnp.einsum("ao,bv,vdc->abcvod", jnp.diag(noise), views, mixing, precision="highest")
    return every.reshape(-1, *every.shape[3:])


def _floored_inverse(matrix: Square, floor: float) -> tuple[Square, Float[Array, ""]]:
    """The inverse once no singular value is below `floor`, and the least symmetric eigenvalue."""
    # Equal singular values have no derivative, and where nothing is raised none is needed.
    held = jax.lax.stop_gradient(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    left, values, right, least = serial(lambda m: (*jnp.linalg.svd(m), jnp.linalg.eigvalsh(m)[0]))(
        held
    )
    raised = jnp.matmul(left * jnp.maximum(floor - values, 0)[None], right, precision="highest")
    return serial(lambda m: jnp.linalg.inv(m))(matrix + raised), least
