"""One system, noise and schedule of a study: its truth, its methods, and what theory expects."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxident import theory
from jaxident.errors import FitError, InputError
from jaxident.estimators import BY_NAME, Estimator, PlugIn, WeakForm
from jaxident.files import to_plain
from jaxident.filters.checks import check_fits
from jaxident.language.formula import Formula
from jaxident.model import Model, Record
from jaxident.numerics.compilation import float64_on_cpu, on_host
from jaxident.progress import progress
from jaxident.simulation import System, draws
from jaxident.simulation.noise import WITH_INFORMATION, Noise, Scaling, deviations_of
from jaxident.simulation.variation import Variation
from jaxident.studies.execution.assumptions import departures
from jaxident.studies.execution.truth import Truth
from jaxident.studies.kernels import TrialSource
from jaxident.studies.kernels.base import OwnTruths
from jaxident.studies.specification.methods import PAPER, REFINED, SCHEDULED, Method
from jaxident.studies.specification.quantities import Quantities
from jaxident.studies.storage.cache import remembered
from jaxident.theory.trajectory import ChaosError

# The generator's streams. Stored studies are extended by them, so they never change.
_TRIALS, _PILOT, _SPREAD, _PATHS, _PILOT_PATHS = range(5)
# Process noise may make a path diverge. The pilot is the first of so many that does not.
_PILOT_ATTEMPTS = 32


@dataclass(frozen=True)
class Scenario:
    system: System
    noise: Noise
    truth: Truth
    seed: int
    holder: theory.Holder | None
    cache: Path | None
    quantities: Quantities
    _floors: dict[bool, np.ndarray] = dataclasses.field(default_factory=dict, init=False)
    _departures: dict[tuple, list[str]] = dataclasses.field(default_factory=dict, init=False)

    @property
    def samples(self) -> int:
        return len(self.truth.times)

    @cached_property
    def source(self) -> TrialSource:
        times, _, outputs, inputs = self.truth
        model, own = self.system.model, None
        scale = self.noise.scale(model, times, outputs)
        if variation := Variation.of(self.system, times, self._keys(_SPREAD, _PATHS)):
            own = OwnTruths(variation, Scaling.of(self.noise, model), self.quantities)
        key = draws.stream_key(self.seed, _TRIALS, self.samples)
        return TrialSource(self.noise.sampler, key, times, outputs, inputs, scale, own)

    @cached_property
    def pilot(self) -> Record:
        """A record to tune on, whose noise is that of no trial. It has no `spread`."""
        source, own = self.source, None
        if source.own is not None and self.system.process_noise:
            keys = self._keys(_SPREAD, _PILOT_PATHS)
            variation = dataclasses.replace(source.own.variation, keys=keys, spread=None)
            own = dataclasses.replace(source.own, variation=variation)
        key = draws.stream_key(self.seed, _PILOT, self.samples)
        source = dataclasses.replace(source, key=key, own=own)
        for attempt in range(_PILOT_ATTEMPTS):
            if (record := trial_record(source, attempt)) is not None:
                return record
        raise InputError(
            "With this process noise nearly every trial diverges, or leaves the range that the "
            "outputs and their noise allow. Lower it, or shorten the duration."
        )

    def source_for(self, model: Model) -> TrialSource:
        """With the outputs and inputs of a fitted `model`."""
        true, source = self.system.model, self.source
        if model is true:
            return source
        columns = tuple(map(true.outputs.index, model.outputs))
        inputs = source.inputs[:, [true.inputs.index(name) for name in model.inputs]]
        return dataclasses.replace(source, inputs=inputs, columns=columns)

    def pilot_for(self, model: Model) -> Record:
        if (source := self.source_for(model)).columns is None:
            return self.pilot
        return Record(source.times, self.pilot.outputs[:, list(source.columns)], source.inputs)

    def estimator(self, method: Method) -> Estimator:
        """The method, with its schedules evaluated and its open settings tuned."""
        model = method.model(self.system.model)
        estimator = self._build(method, model)
        if type(estimator) is not PlugIn or estimator.window is None:
            return estimator.tune(model, self.pilot_for(model))
        check_fits(estimator.window, self.samples)
        windows = (self.samples - estimator.window) // (estimator.stride or estimator.window) + 1
        if windows * len(model.outputs) < len(model.parameters):
            raise InputError(
                f"{self.samples} samples hold {windows} window(s) of {estimator.window}, too few "
                f"for {len(model.parameters)} parameters. Shorten the window or add samples."
            )
        return estimator

    def cramer_rao(self, estimator: Estimator, model: Model) -> list[float | None] | None:
        """The least RMSE of an unbiased estimator that fits `model`, where there is one."""
        system, start_known = self.system, False
        true = system.model
        if model is not true and (model.dynamics, {*model.outputs}) != (
            true.dynamics,
            {*true.outputs},
        ):
            return None
        if system.spread or system.process_noise:
            return None
        if (refinement := getattr(estimator, "refinement", None)) is not None:
            known = ~np.isnan(refinement.known_starts(true, 1))
            known = known[..., [name not in true.given_states for name in true.states]]
            start_known = bool(known.all())
            if refinement.fixed or (known.any() and not start_known):
                return None  # it knows more than one bound assumes, and less than the other
        if self.noise.law not in WITH_INFORMATION or not self._deviations.all():
            return None
        if start_known not in self._floors:  # a large grid should not hash the truth for each cell
            size = self._deviations.max()  # the bound is proportional to it: levels share a solve
            arguments = (system, *self.truth[:2], self._deviations / size, start_known)
            with progress("the Cramér–Rao bound"):
                covariance = self._remembered(_least_covariance, *arguments)
            stderr = self.quantities.stderr(true, np.array(system.params), covariance)
            self._floors[start_known] = size * stderr
        floor = self._floors[start_known]
        return to_plain(floor) if np.isfinite(floor).any() else None

    def unmet_assumptions(self, estimator: Estimator, model: Model) -> list[str]:
        """How the noise differs from what a built-in method's standard errors assume."""
        refinement = getattr(estimator, "refinement", None)
        if type(estimator) not in BY_NAME.values() and estimator.name != REFINED:
            return []
        given = "gaussian" if refinement is None else refinement.likelihood
        by_output = given if isinstance(given, Mapping) else dict.fromkeys(model.outputs, given)
        likelihoods = tuple(
            by_output.get(name, "gaussian") if name in model.outputs else None
            for name in self.system.model.outputs
        )
        if likelihoods not in self._departures:
            found = departures(self.noise, self.source, self._deviations, likelihoods)
            self._departures[likelihoods] = found
        # The weak form estimates an error of the equation itself.
        driven = bool(self.system.process_noise) and type(estimator) is not WeakForm
        return self._departures[likelihoods] + ["also in the dynamics"] * driven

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

    @cached_property
    def _deviations(self) -> np.ndarray:
        return deviations_of(self.noise, self.system.model, self.truth.times, self.truth.outputs)

    def _keys(self, *purposes: int) -> np.ndarray:
        return np.stack([draws.stream_key(self.seed, purpose, 0) for purpose in purposes])

    def _free_start(self, model: Model) -> dict[str, float]:
        """The true start of each state of `model` that has no initial condition."""
        true = self.system.model
        start = dict(zip(true.states, self.system.start, strict=True))
        free = [name for name in model.states if name not in model.given_states]
        for name in free:
            if name not in start or (self.system.spread and name in true.given_states):
                raise InputError(
                    f"start_known needs one true start of {name} for all trials, and the system "
                    "has none. Give it an initial condition in the fitted equation."
                )
        return {name: start[name] for name in free}

    def _build(self, method: Method, model: Model) -> Estimator:
        if isinstance(method.kind, Estimator):
            return method.kind
        settings = dict(method.settings)
        if method.first is not None:
            from jaxident.fitting.refined import Refined

            if settings.pop("start_known", False):
                if settings.keys() & {"start", "start_time"}:
                    raise InputError("start_known supplies the start. Remove start and start_time.")
                if start := self._free_start(model):
                    settings |= {"start": start, "start_time": 0.0}
            first = self._build(method.first, model)
            return Refined(first=first, refinement=method.kind(**settings))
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


def trial_record(source: TrialSource, trial: int) -> Record | None:
    """`None` if the trial's own truth failed."""
    with float64_on_cpu():
        drawn = on_host(TrialSource.records)(source, np.array([trial], np.uint32))
        if drawn.status is not None and drawn.status[0]:
            return None
        return Record(*jax.device_put((source.times, drawn.outputs[0], source.inputs)))


def _least_covariance(
    system: System, times: np.ndarray, states: np.ndarray, scale: np.ndarray, start_known: bool
) -> np.ndarray:
    deviations = scale[0] if len(scale) == 1 else scale
    bound = partial(theory.cramer_rao, system, times, deviations, start_known=start_known)
    try:
        try:
            return bound()
        except ChaosError:
            return bound(along=states)
    except (FitError, InputError):  # the study stands without it
        return np.full((len(system.params),) * 2, np.nan)


def _window(system: System, samples: int, noise: Noise, weight: Any) -> int:
    return theory.window_schedule(system, samples, noise, weight=weight)


def _ridge(system: System, samples: int, noise: Noise, holder: Any, windows: dict) -> float:
    return theory.ridge_schedule(system, samples, noise, holder, **windows)


def _bound(system: System, samples: int, noise: Noise, holder: Any, settings: dict) -> str:
    found = theory.first_moment_bound(system, samples, noise, holder, **settings)
    return json.dumps({"bound": found.bound, "failed_hypotheses": found.failed})
