"""The weak-form estimator: its settings, and the order in which it tunes and solves.

`regression` holds the method itself.
"""

import dataclasses
from numbers import Integral
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxident.errors import InputError
from jaxident.estimators.base import Estimator, ReportedSettings
from jaxident.estimators.weak_form.adaptation import adapt
from jaxident.estimators.weak_form.checks import judge
from jaxident.estimators.weak_form.regression import Regression, WarmStart, set_up, solve
from jaxident.estimators.weak_form.samples import Tiles, at_samples, tile
from jaxident.estimators.weak_form.warnings import warnings_for
from jaxident.estimators.weak_form.windows import (
    Windows,
    choose_degree,
    choose_windows,
    windows_for,
)
from jaxident.model import Estimate, Model, Record
from jaxident.model.interpolation import UNNAMED, Interpolation, check_interpolation
from jaxident.numerics.backend import namespace
from jaxident.numerics.noise_level import noise_level

_MAX_DEGREE = 20
_FEWEST_SLOTS = 64  # for windows that the host chooses under jit, however short the record
# A record starts from the pilot's solution only if it is a trial of the same experiment:
_SAME_MOTION = 4  # times the pilot's noise variance about its curve, where 1 to 2 is usual
_SAME_TIMES = 0.01  # the relative change in any window's length


class _Pilot(eqx.Module):
    """What tuning learnt from one record."""

    model: Model = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    windows: Windows
    tiles: Tiles
    durations: Float[Any, " windows"]
    start: WarmStart | None

    def resembles(self, problem: Regression, start: WarmStart) -> Bool[Any, ""]:
        squares, count = problem.misfit(start.curve)[0], problem.data.samples
        near = squares.sum(axis=0) < _SAME_MOTION * count.sum(axis=0) * start.noise_variance
        return near.all() & (abs(2 * problem.half_width / self.durations - 1) < _SAME_TIMES).all()


class WeakForm(Estimator):
    """Generalised least squares on the weak form of the equations. The default method.

    Choose it unless you study another: it reaches the Cramér–Rao bound without solving the ODE,
    and takes uneven times, missing samples and several records as they come.

    Polynomials of `degree` follow the signal over windows of at most `window` steps. Left open,
    both are chosen from the data, with short windows where the signal is fast. `interpolation`
    says what the inputs do between samples.

    Untuned and under `jit`, it asks the host for each record's windows, up to about 2√n for n
    samples, and does not divide them further. It reports `UNRESOLVED` if they prove far too few.
    """

    name: ClassVar[str] = "weak-form"

    window: int | None = eqx.field(static=True, default=None)
    degree: int | None = eqx.field(static=True, default=None)
    interpolation: Interpolation = eqx.field(static=True, default=UNNAMED)
    _pilot: _Pilot | None = eqx.field(default=None, repr=False, kw_only=True)

    def __check_init__(self) -> None:
        for name, value in (("window", self.window), ("degree", self.degree)):
            if value is not None and (not isinstance(value, Integral) or value < 1):
                raise InputError(f"{name} must be a positive whole number or None, not {value!r}.")
        check_interpolation(self.interpolation)

    def estimate(self, model: Model, record: Record) -> Estimate:
        """Fit `model` to `record`. Untuned, this asks the host for windows: `tune` for a batch."""
        model.require_linear("The weak form")
        if self._pilot is not None and self._pilot.samples != record.samples:
            raise InputError(
                f"The method was tuned on {self._pilot.samples} samples, but this record has "
                f"{record.samples}. Tune it again on a record like this one."
            )
        if namespace(self, record) is jnp:
            return _traced(self, model, record)
        with np.errstate(all="ignore"):
            return _estimate(self, model, _on_host(record))

    def tune(self, model: Model, record: Record) -> Self:
        return self.tune_and_estimate(model, record)[0]

    @np.errstate(all="ignore")
    def tune_and_estimate(self, model: Model, record: Record) -> tuple[Self, Estimate]:
        model.require_linear("The weak form")
        record, degree = _on_host(record), self._checked_degree(model)
        windows, degree = windows_for(record, max(model.orders), degree, self.window)
        windows, exact, estimate, start = adapt(
            model, record, windows, degree, self.interpolation, may_divide=not self.window
        )
        tiles = tile(windows.left, windows.right)
        durations = record.times[windows.right] - record.times[windows.left]
        pilot = _Pilot(model, record.samples, exact, windows, tiles, durations, start)
        return dataclasses.replace(self, degree=degree, _pilot=pilot), estimate

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        return warnings_for(model, record, estimate)

    def settings(self) -> ReportedSettings:
        chosen = super().settings()
        if self.interpolation == "cubic":
            del chosen["interpolation"]
        if self._pilot is None:
            return chosen
        steps = np.sort(np.asarray(self._pilot.windows.steps))
        median = int(steps[len(steps) // 2] + steps[(len(steps) - 1) // 2]) // 2
        return {"window": self.window or median, "windows": len(steps)} | chosen

    def _checked_degree(self, model: Model) -> int | None:
        lowest = 2 * max(model.orders)
        if self.degree is not None and not lowest <= self.degree <= max(_MAX_DEGREE, lowest):
            raise InputError(
                f"degree is {self.degree}, but the weak form of an equation of order "
                f"{lowest // 2} needs one from {lowest} to {_MAX_DEGREE}. Or leave it unset."
            )
        return self.degree


def _estimate(method: WeakForm, model: Model, record: Record) -> Estimate:
    degree = method._checked_degree(model) or choose_degree(max(model.orders))
    pilot, dtype = method._pilot, record.outputs.dtype
    if pilot is None:
        windows, tiles = _windows_from_host(record, degree, method.window)
    else:
        windows, tiles = pilot.windows, pilot.tiles
    exact = pilot is not None and pilot.exact
    problem = set_up(model, record, windows, [tiles], degree, method.interpolation, exact)
    if pilot is None or pilot.start is None or pilot.model != model:
        final = solve(problem)
    else:
        start = WarmStart(*(part.astype(dtype) for part in pilot.start))
        final = solve(problem, start, pilot.resembles(problem, start))
    estimate, states, _ = judge(problem, final)
    return dataclasses.replace(estimate, states=at_samples(record.times, [tiles], states))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _traced(method: WeakForm, model: Model, record: Record) -> Estimate:
    return _estimate(method, model, record)


def _on_host(record: Record) -> Record:
    """NumPy arrays in float64, whatever JAX is set to."""
    return jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else float), record)


def _windows_from_host(record: Record, degree: int, window: int | None) -> tuple[Windows, Tiles]:
    """Windows and tiles for this record, in arrays whose sizes depend only on its length."""
    samples, dtype = record.samples, record.outputs.dtype
    steps = window or max(4, int(samples**0.5) // 2)
    slots = samples // steps + 1 + (0 if record.first is None else samples // 4)
    slots = min(samples - 1, max(slots, 0 if window else _FEWEST_SLOTS))
    length = samples // slots
    tiles = slots + samples // length
    sizes = Windows(slots, slots, slots), Tiles(slots, slots, tiles, tiles, tiles, length)

    def design(bits: Any, starts: Any) -> tuple[Windows, Tiles]:
        columns = np.ascontiguousarray(bits).view(dtype).reshape(samples, -1).astype(float)
        data = columns[:, 0], columns[:, 1:], np.asarray(starts)
        with np.errstate(all="ignore"):
            found = choose_windows(*data, noise_level(*data), degree, window).at_most(slots)
        cut = tile(found.left, found.right, length=length)
        # Spare windows are empty, and spare tiles are empty parts of the last window.
        cut = cut._replace(window=np.append(cut.window, np.full(tiles, slots - 1))[:tiles])
        return jax.tree.map(
            lambda part, size: np.pad(part.astype(np.int32), (0, size - len(part))),
            (found, cut),
            sizes,
        )

    xp = namespace(record)
    columns = xp.concatenate([record.times[:, None], record.outputs], axis=1)
    if xp is np:
        return design(columns, record.starts)
    # The callback's thread may have float64 switched off, which would round anything but bytes.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(columns), jnp.uint8)
    shapes = jax.tree.map(lambda size: jax.ShapeDtypeStruct((size,), jnp.int32), sizes)
    return jax.pure_callback(design, shapes, bits, record.starts, vmap_method="sequential")
