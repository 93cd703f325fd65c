"""One noise and sample count of a study: its truth, its methods, and what theory expects."""

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxident import theory
from jaxident.errors import FitError, InputError
from jaxident.estimators import BY_NAME, Estimator, PlugIn
from jaxident.filters.checks import check_fits
from jaxident.language.formula import Formula
from jaxident.model import Record
from jaxident.numerics.compilation import float64_on_cpu, on_host
from jaxident.progress import progress
from jaxident.simulation import System, draws
from jaxident.simulation.noise import Noise
from jaxident.studies.kernels import TrialSource
from jaxident.studies.specification.methods import PAPER, SCHEDULED, Method
from jaxident.studies.storage.cache import remembered
from jaxident.theory.features import outputs_at
from jaxident.theory.trajectory import ChaosError

# The generator's streams. Stored studies are extended by them, so they never change.
_TRIALS, _PILOT = 0, 1


class Truth(NamedTuple):
    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples states"]
    inputs: Float[np.ndarray, "samples inputs"]


def true_trajectories(
    system: System,
    counts: Sequence[int],
    cache: Path | None,
    before_solving: Callable[[], None] = lambda: None,
) -> dict[int, Truth]:
    """One solve serves every count.

    The solver's steps depend on the sample times only where one shows a pulse that they would
    miss, so a count affects another by no more than the solver's tolerance.
    """
    counts = sorted(set(counts))
    table = remembered(_solve, system, counts, folder=cache, on_miss=before_solving)
    states = len(system.start)
    return {
        count: Truth(system.times(count), rows[:, :states], rows[:, states:])
        for count, rows in zip(counts, np.split(table, np.cumsum(counts)[:-1]), strict=True)
    }


def blank_truth(system: System, count: int) -> Truth:
    """Ones in the shape of a truth, which take no memory."""
    sizes = (len(system.start), len(system.inputs))
    return Truth(system.times(count), *(np.broadcast_to(1.0, (count, size)) for size in sizes))


def _solve(system: System, counts: list[int]) -> np.ndarray:
    """The states, then the inputs, for one count after another."""
    times, rows = np.unique(np.concatenate([system.times(n) for n in counts]), return_inverse=True)
    with float64_on_cpu():
        states, inputs = on_host(_signals)(system, times)
    if (bad := ~np.isfinite(inputs)).any():
        row, column = np.argwhere(bad)[0]
        name = system.model.inputs[column]
        raise InputError(f"The input {name} is not finite at t = {times[row]:g}. Fix its formula.")
    if (bad := ~np.isfinite(states).all(axis=1)).any():
        stiff = "" if system.stiff else ", or set stiff = true if the system is stiff"
        raise InputError(
            f"The simulation diverges or stalls before t = {times[bad][0]:g}. Check the parameters "
            f"and the start, or shorten the duration{stiff}."
        )
    return np.hstack([states, inputs])[rows]


def _signals(system: System, times: ArrayLike) -> tuple[Array, Array]:
    return system.solve(times).states, system.input_at(times)


@dataclass(frozen=True)
class Scenario:
    system: System
    noise: Noise
    truth: Truth
    seed: int
    holder: theory.Holder | None
    cache: Path | None
    _floors: dict[bool, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @property
    def samples(self) -> int:
        return len(self.truth.times)

    @cached_property
    def source(self) -> TrialSource:
        times, states, inputs = self.truth
        outputs = outputs_at(self.system, states, times)
        if (bad := ~np.isfinite(outputs)).any():
            row, column = np.argwhere(bad)[0]
            name = self.system.model.outputs[column]
            raise InputError(f"{name} is not finite at t = {times[row]:g}. Fix its definition.")
        scale = self.noise.scale(self.system.model, times, outputs)
        key = draws.stream_key(self.seed, _TRIALS, self.samples)
        return TrialSource(self.noise.sampler, key, times, outputs, inputs, scale)

    @cached_property
    def pilot(self) -> Record:
        """A record to tune on, whose noise is that of no trial."""
        key = draws.stream_key(self.seed, _PILOT, self.samples)
        return trial_record(dataclasses.replace(self.source, key=key), np.uint32(0))

    def estimator(self, method: Method) -> Estimator:
        """The method, with its schedules evaluated and its open settings tuned."""
        estimator, model = self._build(method), self.system.model
        if type(estimator) is not PlugIn or estimator.window is None:
            return estimator.tune(model, self.pilot)
        check_fits(estimator.window, self.samples)
        windows = (self.samples - estimator.window) // (estimator.stride or estimator.window) + 1
        if windows * len(model.outputs) < len(model.parameters):
            raise InputError(
                f"{self.samples} samples hold {windows} window(s) of {estimator.window}, too few "
                f"for {len(model.parameters)} parameters. Shorten the window or add samples."
            )
        return estimator

    def cramer_rao(self, estimator: Estimator) -> list[float] | None:
        """The least RMSE of an unbiased estimator, where the noise is Gaussian and there is one."""
        scale, start_known = self.source.scale, False
        if (refinement := getattr(estimator, "refinement", None)) is not None:
            known = ~np.isnan(refinement.known_starts(self.system.model, 1))
            known = known[..., [name in self._free_start for name in self.system.model.states]]
            start_known = bool(known.all())
            if refinement.fixed or (known.any() and not start_known):
                return None  # it knows more than one bound assumes, and less than the other
        if self.noise.law != "gaussian" or not scale.all():
            return None
        size = scale.max()  # the bound is proportional to it, so all levels share one solve
        arguments = (self.system, self.truth.states, scale / size, start_known)
        if start_known not in self._floors:  # a large grid should not hash the truth for each cell
            with progress("the Cramér–Rao bound"):
                self._floors[start_known] = size * self._remembered(_least_deviations, *arguments)
        floor = self._floors[start_known]
        return floor.tolist() if np.isfinite(floor).all() else None

    def guarantee(
        self, estimator: Estimator, ridge: float | None, scheduled: bool
    ) -> dict[str, Any]:
        """The paper's bound or the hypotheses that fail; if `scheduled`, the slope it proves."""
        if self.holder is None or type(estimator) is not PlugIn:
            return {}
        settings = {key: getattr(estimator, key) for key in ("window", "stride", "weight")}
        settings["ridge"] = ridge
        arguments = (self.system, self.samples, self.noise, self.holder, settings)
        slope = theory.proved_rate(max(self.system.model.orders), self.holder.exponent)
        found = json.loads(self._remembered(_bound, *arguments).item())
        return found | {"proved_slope": slope if scheduled else None}

    @property
    def _free_start(self) -> dict[str, float]:
        """The true start of each state that has no initial condition."""
        model = self.system.model
        pairs = zip(model.states, self.system.start, strict=True)
        return {name: value for name, value in pairs if name not in model.given_states}

    def _build(self, method: Method) -> Estimator:
        if isinstance(method.kind, Estimator):
            return method.kind
        settings = dict(method.settings)
        if method.first is not None:
            from jaxident.fitting.refined import Refined

            if settings.pop("start_known", False):
                if settings.keys() & {"start", "start_time"}:
                    raise InputError("start_known supplies the start. Remove start and start_time.")
                if self._free_start:
                    settings |= {"start": self._free_start, "start_time": 0.0}
            return Refined(first=self._build(method.first), refinement=method.kind(**settings))
        for key in SCHEDULED if method.kind in BY_NAME.values() else ():
            if isinstance(value := settings.get(key), Formula):
                settings[key] = self._from_formula(key, value)
            elif value == PAPER:
                settings[key] = self._from_paper(key, settings)
            if key != "ridge" and (settings.get(key) or 0) > self.samples:
                raise InputError(
                    f"A {key} of {settings[key]} is longer than the record, which has "
                    f"{self.samples} samples. Shorten it, or add samples."
                )
        return method.kind(**settings)

    def _from_formula(self, key: str, formula: Formula) -> float:
        value = float(formula({"n": jnp.float64(self.samples)}))
        if not math.isfinite(value) or value < (0 if key == "ridge" else 0.5):
            raise InputError(f"{key} = {formula} gives {value:g} at n = {self.samples}. Fix it.")
        return value if key == "ridge" else max(1, round(value))

    def _from_paper(self, key: str, settings: dict[str, Any]) -> float:
        arguments = (self.system, self.samples, self.noise)
        if key == "window":
            return int(self._remembered(_window, *arguments, settings.get("weight")))
        if self.holder is None:
            raise InputError('ridge = "paper" needs a Hölder constant. Add a holder to the study.')
        windows = {name: settings.get(name) for name in ("window", "stride", "weight")}
        return float(self._remembered(_ridge, *arguments, self.holder, windows))

    def _remembered(self, compute: Any, *arguments: Any) -> np.ndarray:
        return remembered(compute, *arguments, folder=self.cache)


@jax.jit
def trial_record(source: TrialSource, trial: ArrayLike) -> Record:
    return source.record(source.noise(jnp.reshape(trial, 1))[0])


def _least_deviations(
    system: System, states: np.ndarray, scale: np.ndarray, start_known: bool
) -> np.ndarray:
    times, deviations = system.times(len(states)), scale[0] if len(scale) == 1 else scale
    bound = partial(theory.cramer_rao, system, times, deviations, start_known=start_known)
    try:
        try:
            covariance = bound()
        except ChaosError:
            covariance = bound(along=states)
    except (FitError, InputError):  # the study stands without it
        return np.array(np.nan)
    return np.sqrt(np.diagonal(covariance))


def _window(system: System, samples: int, noise: Noise, weight: Any) -> int:
    return theory.window_schedule(system, samples, noise, weight=weight)


def _ridge(system: System, samples: int, noise: Noise, holder: Any, windows: dict) -> float:
    return theory.ridge_schedule(system, samples, noise, holder, **windows)


def _bound(system: System, samples: int, noise: Noise, holder: Any, settings: dict) -> str:
    found = theory.first_moment_bound(system, samples, noise, holder, **settings)
    return json.dumps({"bound": found.bound, "failed_hypotheses": found.failed})
