"""The log-likelihood around its maximum: slices, surfaces and profiles. Host level."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxident.errors import FitError, InputError, unknown_name
from jaxident.estimators import Estimator, WeakForm
from jaxident.likelihood.kernel import FIRST_TIGHTNESS, Task, search, trace
from jaxident.likelihood.quadratic import Unknowns
from jaxident.likelihood.refined import Refined
from jaxident.likelihood.settings import Refinement
from jaxident.likelihood.strategy import settle
from jaxident.likelihood.survey import Survey
from jaxident.model import Model, Status, as_model
from jaxident.model.columns import to_record
from jaxident.numerics.compilation import on_host

_HALVINGS = 6
_AGREEMENT = 0.01, 1e-5  # between steps: in log-likelihood, and as a share of its fall
_BATCH = 64
_BATCH_SAMPLES = 2**21


class Landscape:
    """Fit `equation` to `data` by maximum likelihood, and explore the likelihood from there.

    `params` is the maximum and `peak` the value there. Noise levels are always maximised out, and
    the log of any prior is added. A value is `-inf` where the simulation diverges, and NaN where
    it cannot be found accurately.
    """

    def __init__(
        self,
        equation: str | Model,
        data: Any,
        *,
        method: Estimator | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        model, steps = as_model(equation), Refined(method or WeakForm(), refinement or Refinement())
        with jax.enable_x64(True):
            record = to_record(model, data)
            first = steps.first.tune_and_estimate(model, record)[1]
            self._task, solution, estimate = settle(Survey(model, record, first, steps.refinement))
            if (status := Status(int(estimate.status))) != Status.OK:
                raise FitError(f"The likelihood's maximum was not found: {status.message}.")
            self._best = solution.outcome.at
            top = on_host(trace)(self._task, self._best, np.array(1, np.int32), np.array(False))
        self.params = dict(zip(model.parameters, self._best.params.tolist(), strict=True))
        self.peak = float(top.log_likelihood + top.log_prior)

    def slice(
        self, name: str, values: ArrayLike, at: Mapping[str, float] | None = None
    ) -> Float[np.ndarray, " values"]:
        """Along one parameter, with the start held, and the others at `at` or at their best."""
        return self.surface({name: values}, at)

    def surface(
        self, grid: Mapping[str, ArrayLike], at: Mapping[str, float] | None = None
    ) -> Float[np.ndarray, "*grid"]:
        """As `slice`, over every combination of the values in `grid`, with an axis for each."""
        points = self._points(grid, at or {})
        flat = points.reshape(-1, points.shape[-1])
        found, open_ = np.full(len(flat), np.nan), np.arange(len(flat))
        before, diverged = found.copy(), np.ones(len(flat), bool)
        for halvings in range(_HALVINGS + 1):
            now = self._batched(_held, flat[open_], np.array(halvings, np.int32))
            diverged[open_] = ~np.isfinite(now)
            with np.errstate(invalid="ignore"):
                allowed = _AGREEMENT[0] + _AGREEMENT[1] * np.abs(self.peak - now)
                agreed = np.isfinite(now) & (np.abs(now - before) <= allowed)
            found[open_[agreed]] = now[agreed]
            open_, before = open_[~agreed], now[~agreed]
            if not len(open_):
                break
        return np.where(diverged, -np.inf, found).reshape(points.shape[:-1])

    def profile(self, name: str, values: ArrayLike) -> Float[np.ndarray, " values"]:
        """Along one parameter, with the others and the start fitted again at each value.

        The values within 1.92 of `peak` form a 95 % interval, which need not be symmetric.
        """
        points = self._points({name: values}, {})
        chosen = np.array([other == name for other in self.params])
        limits = self._task.refinement.limits(self._task.model)
        return self._batched(_refitted, points, chosen, limits)

    def _points(self, grid: Mapping[str, ArrayLike], at: Mapping[str, float]) -> np.ndarray:
        names = list(self.params)
        for name in (*grid, *at):
            if name not in names:
                raise unknown_name("parameter", name, names)
        axes = np.meshgrid(*(_values(*pair) for pair in grid.items()), indexing="ij")
        columns = self.params | {name: _values(name, [value])[0] for name, value in at.items()}
        columns |= dict(zip(grid, axes, strict=True))
        return np.stack(np.broadcast_arrays(*columns.values()), axis=-1)

    def _batched(
        self, function: Callable[..., Array], points: np.ndarray, *rest: Any
    ) -> np.ndarray:
        size = int(np.clip(_BATCH_SAMPLES // self._task.record.outputs.size, 1, _BATCH))
        size = max(size // 4, 1) if function is _refitted else size
        padded = np.pad(points, [(0, -len(points) % size), (0, 0)], "edge")
        batches = padded.reshape(-1, size, points.shape[1])
        with jax.enable_x64(True):
            found = [on_host(function)(self._task, self._best, b, *rest) for b in batches]
        return np.concatenate(found)[: len(points)]


def _values(name: str, values: ArrayLike) -> Float[np.ndarray, " values"]:
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"The values of {name} must be a list of finite numbers.")
    return array


def _held(task: Task, best: Unknowns, points: Array, halvings: Array) -> Array:
    def height(params: Array) -> Array:
        found = trace(task, Unknowns(params, best.nodes), halvings, unbroken=True)
        return found.log_likelihood + found.log_prior

    return jax.vmap(height)(points)


def _refitted(task: Task, best: Unknowns, points: Array, chosen: Array, limits: Array) -> Array:
    def height(params: Array) -> Array:
        held = jnp.where(chosen[None], params[None], limits)
        pinned = task._replace(plan=dataclasses.replace(task.plan, limits=held))
        solution = search(pinned, Unknowns(params, best.nodes), FIRST_TIGHTNESS, task.limits(3))
        found = trace(pinned, solution.outcome.at, jnp.int32(3), unbroken=False)
        lost = jnp.where(solution.status == int(Status.DIVERGED), -jnp.inf, jnp.nan)
        usable = (solution.status == int(Status.OK)) | (solution.status == int(Status.SINGULAR))
        return jnp.where(usable, found.log_likelihood + found.log_prior, lost)

    return jax.vmap(height)(points)
