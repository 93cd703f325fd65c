"""Choose a plan from one record and its first estimate. Host level."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxident.errors import InputError
from jaxident.likelihood.layout import (
    Layout,
    choose_knots,
    design_compression,
    lay_out,
)
from jaxident.likelihood.nodes import Smoother, design_smoother, output_of_state
from jaxident.likelihood.plan import Plan
from jaxident.likelihood.settings import Refinement
from jaxident.likelihood.switches import round_switches
from jaxident.model import Estimate, Model, Record
from jaxident.numerics.compilation import on_host
from jaxident.numerics.noise_level import noise_level

_PROBES = 256
_SEGMENTS = (32, 2000)  # for oscillation alone; growth may call for more
_TURN = 1.5  # radians of phase, or e-folds of growth, in a segment
_STEP = 1.5  # the first step, times the fastest rate
_STIFF = 40  # explicit steps in a cell beyond which the implicit solver is cheaper


@dataclass(frozen=True)
class Survey:
    """One record with its first estimate, as NumPy arrays, and the plans that suit it."""

    model: Model
    record: Record
    first: Estimate
    refinement: Refinement

    def __post_init__(self) -> None:
        self.refinement.check_names(self.model)
        start_time, earliest = self.refinement.start_time, self.times[self.starts].min()
        if start_time is not None and start_time > earliest:
            raise InputError(
                f"start_time is {start_time:g}, after the first sample at {earliest:g}. "
                "Drop the earlier samples."
            )
        for name, values in zip(self.model.outputs, self.outputs.T, strict=True):
            if self.refinement.likelihood == "log-normal" and (values <= 0).any():
                at = int(np.argmax(values <= 0))
                raise InputError(
                    f"The log-normal likelihood needs positive data, but {name} is {values[at]:g} "
                    f"at sample {at + 1}. Mark such samples missing, or choose another likelihood."
                )

    @cached_property
    def times(self) -> Float[np.ndarray, " samples"]:
        return np.asarray(self.record.times, float)

    @cached_property
    def outputs(self) -> Float[np.ndarray, "samples outputs"]:
        return np.asarray(self.record.outputs, float)

    @cached_property
    def starts(self) -> np.ndarray:
        first = self.record.first
        return np.arange(len(self.times)) == 0 if first is None else np.asarray(first)

    @cached_property
    def noise(self) -> Float[np.ndarray, " outputs"]:
        return noise_level(self.times, self.outputs, self.starts)

    @cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.times)[~self.starts[1:]]))

    @cached_property
    def dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        """At samples along the record: the field's eigenvalues, and each switch's rate."""
        at = np.linspace(0, len(self.times) - 1, _PROBES).astype(int)
        smoother = self._smoother(at)
        values = self.outputs[smoother.samples, output_of_state(self.model)[None, :, None]]
        states = (values * smoother.weights).sum(axis=2)
        if self.first.states is not None:
            given = np.asarray(self.first.states)[at]
            states = np.where(np.isfinite(given), given, states)
        inputs = np.asarray(self.record.inputs, float)
        after = np.minimum(at + 1, len(inputs) - 1)
        slopes = (inputs[after] - inputs[at]) / self.step
        params = np.asarray(self.first.params, float)
        found = on_host(_probe)(self.model, params, states, inputs[at], slopes, self.times[at])
        jacobians, switches = (np.nan_to_num(part, posinf=0, neginf=0) for part in found)
        return np.linalg.eigvals(jacobians), switches

    @cached_property
    def fastest(self) -> float:
        """The fastest rate along most of the record."""
        return float(np.quantile(np.abs(self.dynamics[0]).max(axis=1), 0.98))

    @property
    def interpolates(self) -> bool:
        """Whether the trajectory is smooth enough for a cell to hold several samples."""
        rough = round_switches(self.model)[0].inputs
        return not rough and self.refinement.likelihood != "log-normal"

    def plan(self, *, multiple: bool, stride: int = 1, stiff: bool | None = None) -> Plan:
        model, samples, start_time = self.model, len(self.times), self.refinement.start_time
        knots = choose_knots(self.times, self.starts, stride)
        cells = -(-self._segment_samples() // stride) if multiple else None
        layout = lay_out(knots, self.starts, cells, start_time is not None)
        lengths = np.diff(np.append(self.times, start_time or 0)[layout.knots], axis=1)
        usual = stride * self.step
        stiff = self.fastest * usual > _STIFF * _STEP if stiff is None else stiff
        step = usual * 1.7 / (1 if stiff else max(1, self.fastest * usual * 1.7 / _STEP))
        substeps = np.maximum(np.ceil(lengths.max(axis=0) / step), 1)
        nodes = np.where(layout.knots[:, 0] == samples, layout.knots[:, 1], layout.knots[:, 0])
        known = np.full((len(nodes), len(model.states)), np.nan)
        known[~layout.joined] = self.refinement.known_starts(model, int(self.starts.sum()))
        limits = self.refinement.limits(model)
        smoother = self._smoother(nodes)
        logarithmic = self.refinement.likelihood == "log-normal"
        switches = np.sqrt(np.mean(self.dynamics[1] ** 2, axis=0))
        complete = not np.isnan(self.outputs).any()
        compresses = complete and self.refinement.likelihood == "gaussian"
        return Plan(
            self.times,
            layout,
            design_compression(layout, self.times)
            if compresses and layout.rows.shape[1] > 6
            else None,
            smoother,
            self._unseen(layout),
            np.minimum(substeps, 2**20).astype(np.int32),
            self._springs(layout, smoother, logarithmic),
            known,
            limits if np.isfinite(limits).any() else None,
            np.maximum(switches * min(step, usual), 1e-30),
            np.where(logarithmic, 1, np.sqrt(np.nanmean(self.outputs**2, axis=0))),
            np.nanmin(self.outputs, axis=0),
            np.where(logarithmic, 1, np.nanstd(self.outputs, axis=0)),
            np.array(start_time or 0.0),
            chained=bool(layout.joined.any()),
            complete=complete,
            stiff=stiff,
        )

    def _smoother(self, at: Int[np.ndarray, " nodes"]) -> Smoother:
        return design_smoother(self.model, self.times, self.outputs, self.starts, self.noise, at)

    def _segment_samples(self) -> int:
        """Short enough that an error in the first estimate stays nearly linear along a segment."""
        eigenvalues, samples = self.dynamics[0], len(self.times)
        turn, growth = (
            np.quantile(part.max(axis=1), 0.75) * self.step * samples / _TURN
            for part in (np.imag(eigenvalues), np.real(eigenvalues))
        )
        segments = max(np.clip(turn, *_SEGMENTS), growth)
        return int(max(samples / segments, 2 * max(self.model.orders) + 1))

    def _unseen(self, layout: Layout) -> np.ndarray | None:
        """The states of inner nodes that lie in a run of missing samples."""
        columns, span = [], self._segment_samples()
        for values in self.outputs.T:
            seen = np.concatenate([[-1], np.flatnonzero(~np.isnan(values)), [len(values) + 1]])
            gaps = np.diff(seen)
            around = gaps[np.searchsorted(seen, layout.knots[:, 0], "right") - 1]
            columns.append(layout.joined & (around > max(span / 2, 3 * np.median(gaps))))
        unseen = np.stack(columns, axis=1)[:, output_of_state(self.model)]
        return unseen if unseen.any() else None

    def _springs(
        self, layout: Layout, smoother: Smoother, logarithmic: bool
    ) -> Float[np.ndarray, "segments states"]:
        """A gap in a state weighs as it would if every sample of the segment saw it."""
        samples = np.median(np.maximum((layout.rows < len(self.times)).sum(axis=(1, 2)), 1))
        horizon = 1 / max(2 / (samples * self.step), self.fastest)
        primes = np.concatenate([np.arange(order) for order in self.model.orders])
        springs = layout.joined[:, None] * samples * horizon ** (2.0 * primes)
        if logarithmic:
            levels = self.outputs[smoother.samples, output_of_state(self.model)[None, :, None]]
            closeness = np.abs(smoother.weights) + 1e-300
            springs = springs / np.exp(2 * np.average(np.log(levels), 2, closeness))
        return springs


def _probe(
    model: Model, params: Array, states: Array, inputs: Array, slopes: Array, times: Array
) -> tuple[Array, Array]:
    def at(state: Array, inputs: Array, slope: Array, t: Array) -> tuple[Array, Array]:
        rate = model.vector_field(params, state, inputs, t)
        switches = jax.jvp(round_switches(model)[1], (state, inputs, t), (rate, slope, 0 * t + 1))
        return jax.jacfwd(model.vector_field, 1)(params, state, inputs, t), switches[1]

    return jax.vmap(at)(states, inputs, slopes, times)
