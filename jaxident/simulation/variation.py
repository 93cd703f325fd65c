"""A system as arrays, and the truths that its trials draw under `spread` and `process_noise`."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxident.errors import InputError
from jaxident.integrate.ground_truth import Trajectory, simulate
from jaxident.integrate.intervals import PROBES, Intervals
from jaxident.integrate.plain import is_plain
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.numerics.compilation import float64_on_cpu, on_host
from jaxident.simulation import draws
from jaxident.simulation.systems import System, formulas_at

# An interval of the process noise times the fastest rate. A mode then loses 1e-4 of its variance.
_INTERVAL_TIMES_RATE = 0.5
# The least is for dynamics that no Jacobian shows, such as a switch.
_FEWEST_INTERVALS, _MOST_INTERVALS = 2**8, 2**20
# The rate is measured at so many times on so many paths, of which a few may sit on a singularity.
_PILOT_TIMES, _PILOT_PATHS, _RATE_QUANTILE = 256, 16, 0.95
# Probing for pulses takes 25 times as long as solving. A bump wide enough for the solver's own
# stages to see, about 16 probes, has fourth differences below this share of its height.
_SMOOTH = 1e-4
# A batch waits for a trial that diverges, so one gets fewer steps than a single solve would.
_TRIAL_STEPS = 200_000


class Experiment(eqx.Module):
    """A system whose numbers are arrays, so that other values need no new compilation."""

    model: Model
    inputs: tuple[Formula, ...] = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    params: Float[Any, " parameters"]
    start: Float[Any, " states"]

    @staticmethod
    def of(system: System) -> "Experiment":
        values = np.array(system.params), np.array(system.start)
        return Experiment(system.model, system.inputs, system.stiff, *values)

    @property
    def is_stepwise(self) -> bool:
        """Whether `integrate.stepwise`, which compiles sooner, can stand in for `simulate`."""
        return is_plain(self.model) and not (self.stiff or self.model.jumps.timed)

    @property
    def equation(self) -> Any:
        from jaxident.integrate.stepwise import Equation  # loads diffrax

        return Equation(self.model, self.params, partial(formulas_at, self.inputs))

    def solve(self, times: Float[Array, " samples"]) -> Trajectory:
        if not self.is_stepwise:
            return self.simulate(times)
        from jaxident.integrate.stepwise import solve

        return solve(self.equation, self.start, times)

    def simulate(self, times: Float[Array, " samples"], **options: Any) -> Trajectory:
        options |= {"inputs": partial(formulas_at, self.inputs), "stiff": self.stiff}
        return simulate(self.model, self.params, self.start, times, start_time=0, **options)


class Variation(eqx.Module):
    """How a trial's truth differs from the `experiment`'s. `keys` are the spread's and the paths'.

    A trial's draws depend on the keys and its number alone, so cells share them.
    """

    experiment: Experiment
    keys: UInt32[Any, "2 2"]
    spread: Float[Any, " parameters"] | None
    process_noise: Float[Any, " states"] | None
    intervals: Intervals | None

    @staticmethod
    def of(system: System, times: np.ndarray, keys: np.ndarray) -> "Variation | None":
        if not (system.spread or system.process_noise):
            return None
        spread, noise = (np.array(v) if v else None for v in (system.spread, system.process_noise))
        variation = Variation(Experiment.of(system), keys, spread, noise, None)
        if noise is None:
            return variation
        return dataclasses.replace(variation, intervals=_fine_intervals(variation, times))

    def __call__(self, trial: Array, times: Array) -> tuple[Experiment, Trajectory]:
        """One trial's own system, and its trajectory."""
        own, dtype, trials = self.experiment, times.dtype, jnp.reshape(trial, 1)
        if self.spread is not None:
            unit = draws.normal(self.keys[0], trials, len(self.spread), dtype)[0]
            own = dataclasses.replace(own, params=own.params * jnp.exp(self.spread * unit))
        if (levels := self.process_noise) is None or self.intervals is None:
            return own, own.simulate(times, max_steps=_TRIAL_STEPS, forward_mode=True)
        from jaxident.integrate.stepwise import solve_with_noise

        def draw(interval: Array) -> Array:
            key = jnp.stack(draws.threefry(self.keys[1], interval, jnp.uint32(0)))
            return levels[None] * draws.normal(key, trials, 2 * len(levels), dtype).reshape(2, -1)

        return own, solve_with_noise(own.equation, own.start, times, self.intervals, draw)


def _fine_intervals(variation: Variation, times: np.ndarray) -> Intervals:
    """Short beside the fastest motion on a few noisy paths, which are the same for every seed."""
    even = np.arange(1, _PILOT_TIMES + 1) / _PILOT_TIMES * times[-1]
    keys = np.stack([draws.stream_key(0, 0, index) for index in range(2)])
    intervals = Intervals.between(even, _PILOT_TIMES, pulses=True)
    pilot = dataclasses.replace(variation, keys=keys, intervals=intervals)
    with float64_on_cpu():
        jacobians, pulses = on_host(_survey)(pilot, even)
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(2, 3))]
    rates = np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
    needed = np.quantile(rates, _RATE_QUANTILE) if len(rates) else np.inf
    needed *= times[-1] / _INTERVAL_TIMES_RATE
    if needed > _MOST_INTERVALS:
        raise InputError(
            "With this process noise the system diverges, or moves so fast that a trial would take "
            f"over {_MOST_INTERVALS:,} steps. Lower the noise, or shorten the duration."
        )
    # A power of two, so that the systems of a grid share a compilation.
    fewest = 2 ** int(np.ceil(np.log2(max(_FEWEST_INTERVALS, needed))))
    return Intervals.between(times, fewest, bool(pulses.any()))


def _survey(
    variation: Variation, times: Array
) -> tuple[Float[Array, "paths times states states"], Bool[Array, " paths"]]:
    """Each pilot path's Jacobians, and whether its rates change abruptly with time alone."""

    def along(trial: Array) -> tuple[Array, Array]:
        own, path = variation(trial, times)
        slopes = jax.vmap(jax.jacfwd(own.equation.rates, 1))(times, path.states)
        probes = times[-1] * np.linspace(0, 1, PROBES + 1)
        rates = jax.vmap(own.equation.rates, (0, None))(probes, path.states[len(times) // 2])
        rates -= rates[:1]
        smooth = abs(jnp.diff(rates, 4, axis=0)).max(axis=0) <= _SMOOTH * jnp.ptp(rates, axis=0)
        return slopes + 0 * path.states[..., None], ~smooth.all()  # NaN where the path is lost

    return jax.vmap(along)(jnp.arange(_PILOT_PATHS, dtype=jnp.uint32))
