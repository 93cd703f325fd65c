"""The weak-form estimator: its settings, and the order in which it tunes and solves."""

import dataclasses
from numbers import Integral
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxident.errors import InputError
from jaxident.estimators.base import Estimator
from jaxident.estimators.weak_form.adaptation import adapt
from jaxident.estimators.weak_form.doubts import doubts
from jaxident.estimators.weak_form.iteration import cold_start
from jaxident.estimators.weak_form.mesh import Mesh, capacity_for, fill_capacity, within_capacity
from jaxident.estimators.weak_form.samples import states_at_samples, summarise
from jaxident.estimators.weak_form.solution import solve
from jaxident.estimators.weak_form.tuning import choose_degree, choose_windows
from jaxident.model import Estimate, Model, Record
from jaxident.model.interpolation import Interpolation, check_interpolation
from jaxident.numerics.noise_level import noise_level

_MAX_DEGREE = 20


class WeakForm(Estimator):
    """Generalised least squares on the weak form of the equations. The default method.

    Choose it unless you study another: it reaches the Cramér–Rao bound without solving the ODE,
    and takes uneven times, missing samples and several records as they come.

    Polynomials of `degree` follow the signal over windows of at most `window` steps. Left open,
    both are chosen from the data, with short windows where the signal is fast. `interpolation`
    says what the inputs do between samples.
    """

    name: ClassVar[str] = "weak-form"

    window: int | None = eqx.field(static=True, default=None)
    degree: int | None = eqx.field(static=True, default=None)
    interpolation: Interpolation = eqx.field(static=True, default="cubic")
    _mesh: Mesh | None = eqx.field(default=None, repr=False, kw_only=True)
    _exact: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    def __check_init__(self) -> None:
        for name, value in (("window", self.window), ("degree", self.degree)):
            if value is not None and (not isinstance(value, Integral) or value < 1):
                raise InputError(f"{name} must be a positive whole number or None, not {value!r}.")
        check_interpolation(self.interpolation)

    def estimate(self, model: Model, record: Record) -> Estimate:
        """Untuned, this asks the host for each record's windows: `tune` first for a large batch."""
        if self._mesh is not None and len(self._mesh.owner) != record.samples:
            raise InputError(
                f"The method was tuned on {len(self._mesh.owner)} samples, but this record has "
                f"{record.samples}. Tune it again on a record like this one."
            )
        return _estimate(self, model, record)

    def tune(self, model: Model, record: Record) -> Self:
        return self.tune_and_estimate(model, record)[0]

    def tune_and_estimate(self, model: Model, record: Record) -> tuple[Self, Estimate]:
        times, outputs, starts = _as_numpy(record.times, record.outputs, record.first)
        noise = noise_level(times, outputs, starts)
        relative_noise = float(np.max(noise / np.nanstd(outputs, axis=0)))
        degree = self._checked_degree(model) or choose_degree(max(model.orders), relative_noise)
        windows = choose_windows(times, outputs, starts, noise, degree, self.window)
        if not len(windows.left):
            raise InputError(
                "Too few samples: no stretch of the record has all outputs measured close "
                "together. Give a longer record, or one with fewer gaps."
            )
        if not self.window:
            windows = fill_capacity(windows, capacity_for(len(windows.left)))
        windows, exact, estimate = adapt(
            model, record, windows, degree, self.interpolation, may_divide=not self.window
        )
        # A batch pays for padding in every trial, so the tuned copy has none.
        mesh = windows.to_mesh(record.samples, len(windows.left))
        return dataclasses.replace(self, degree=degree, _mesh=mesh, _exact=exact), estimate

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        return doubts(model, record, estimate)

    def settings(self) -> dict[str, bool | int | float | str]:
        chosen = super().settings()
        if self.interpolation == "cubic":
            del chosen["interpolation"]
        if self._mesh is None:
            return chosen
        steps = np.asarray(self._mesh.right) - np.asarray(self._mesh.left)
        typical = self.window or int(np.median(steps[steps > 0]))
        return {"window": typical, "windows": int((steps > 0).sum())} | chosen

    def _checked_degree(self, model: Model) -> int | None:
        lowest = 2 * max(model.orders)
        if self.degree is not None and not lowest <= self.degree <= max(_MAX_DEGREE, lowest):
            raise InputError(
                f"degree is {self.degree}, but the weak form of an equation of order "
                f"{lowest // 2} needs one from {lowest} to {_MAX_DEGREE}. Or leave it unset."
            )
        return self.degree

    def _mesh_from_host(self, record: Record, degree: int) -> Mesh:
        samples = record.samples
        steps = self.window or max(4, int(samples**0.5) // 2)
        capacity = samples // steps + 1 + (0 if record.first is None else samples // 4)
        capacity = min(samples - 1, max(capacity, 0 if self.window else 64))

        def design(*arrays: ArrayLike) -> Mesh:
            times, outputs, starts = _as_numpy(*arrays)
            noise = noise_level(times, outputs, starts)
            windows = choose_windows(times, outputs, starts, noise, degree, self.window)
            windows = within_capacity(windows, capacity)
            filled = windows if self.window else fill_capacity(windows, capacity)
            return filled.to_mesh(samples, capacity)

        shapes = Mesh._make(
            jax.ShapeDtypeStruct((size,), jnp.int32) for size in (*[capacity] * 3, samples)
        )
        arrays = jax.lax.stop_gradient((record.times, record.outputs, record.starts))
        return jax.pure_callback(design, shapes, *arrays, vmap_method="sequential")


def _as_numpy(
    times: ArrayLike, outputs: ArrayLike, first: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, outputs = np.asarray(times, float), np.asarray(outputs, float)
    alone = np.r_[True, np.zeros(len(times) - 1, bool)]
    return times, outputs, alone if first is None else np.asarray(first)


@eqx.filter_jit
def _estimate(method: WeakForm, model: Model, record: Record) -> Estimate:
    degree = method._checked_degree(model) or choose_degree(max(model.orders))
    mesh = method._mesh or method._mesh_from_host(record, degree)
    data = summarise(model, degree, method.interpolation, record, mesh)
    solution = solve(model, degree, data, cold_start(model, data, exact=method._exact))
    states = states_at_samples(record, mesh, solution.coefficients)
    return dataclasses.replace(solution.estimate, states=states)
