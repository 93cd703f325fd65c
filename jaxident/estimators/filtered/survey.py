"""Try many filters on one record, with one compilation and at a cost that stays bounded."""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxident.estimators.filtered.analysis import Analysis, Sampling, analyse, examine
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.layout import Layout
from jaxident.estimators.filtered.regression import Rule
from jaxident.model import Model, Record
from jaxident.numerics.compilation import on_host

# An excerpt has as many samples as give this many entries of the regression, within these limits.
_ENTRIES, _LEAST_SAMPLES, _MOST_SAMPLES = 1 << 17, 1 << 12, 1 << 15
_PIECES = 4
_LEAST_BLOCKS = 100  # in a window that follows the signal, once samples are averaged in blocks
_EXTRA_DEGREES = (10, 6, 2)  # above the order of the equation
_EXTRA_IF_COARSE = 18


class Excerpt(NamedTuple):
    """Means of `block` samples, from a `share` of the record."""

    record: Record
    sampling: Sampling
    layout: Layout
    block: int
    share: float


class Survey:
    """A record checked against a `design`. Windows are counted in samples of the excerpt."""

    def __init__(
        self, model: Model, record: Record, design: Design, noise: Float[np.ndarray, " o"] | None
    ) -> None:
        self.model, self.record, self.design = model, record, design
        self.sampling = on_host(examine)(record, noise)
        self.layout = Layout(record, self.sampling.runs)
        self.layout.check(model, design)
        affordable = _ENTRIES // (len(model.outputs) * len(model.parameters))
        self.size = min(max(affordable, _LEAST_SAMPLES), _MOST_SAMPLES)
        self.is_condensed = record.samples > self.size
        self._analyses: dict[tuple, Analysis] = {}

    @cached_property
    def excerpt(self) -> Excerpt:
        if not self.is_condensed:
            return Excerpt(self.record, self.sampling, self.layout, 1, 1.0)
        noise = np.asarray(self.sampling.noise)
        resolved = self.layout.resolved_window(self.design.order + _EXTRA_DEGREES[0], noise)
        shortest = min(resolved, self.design.window or resolved)
        block = max(1, min(shortest // _LEAST_BLOCKS, -(-self.record.samples // self.size)))
        record, share = self._condensed(block)
        freedom = self.sampling.noise_freedom
        sampling = on_host(examine)(record, noise / block**0.5)._replace(noise_freedom=freedom)
        return Excerpt(record, sampling, Layout(record, sampling.runs), block, share)

    @property
    def longest(self) -> int:
        """The length that kernels are padded to."""
        samples = self.excerpt.record.samples
        return min(samples, max(samples // 2, 32))

    @cached_property
    def extra_degrees(self) -> tuple[int, ...]:
        """Highest first. One more is tried where even its shortest windows smooth the signal."""
        degree = self.design.order + _EXTRA_DEGREES[0]
        coarse = self.resolved_window(degree) < 2.5 * self.design.views * degree
        return (_EXTRA_IF_COARSE, *_EXTRA_DEGREES) if coarse else _EXTRA_DEGREES

    def resolved_window(self, degree: int) -> int:
        return self.excerpt.layout.resolved_window(degree, np.asarray(self.excerpt.sampling.noise))

    def scaled(self, design: Design) -> Design:
        """The filter that does to the excerpt what `design` does to the record."""
        block = self.excerpt.block
        return design._replace(
            window=design.window and design.window // block,
            stride=design.stride and max(1, design.stride // block),
        )

    def analyse(self, design: Design, rule: Rule) -> Analysis:
        """Remembered, since the search comes back to the filters that it trusts."""
        key = design, *(np.asarray(setting).item() for setting in rule)
        if key not in self._analyses:
            self._analyses[key] = self._analyse(design, rule)
        return self._analyses[key]

    def _analyse(self, design: Design, rule: Rule) -> Analysis:
        record, sampling = self.excerpt[:2]
        bank = design.bank().padded(max(self.longest, design.window or 0))
        bank = jax.tree.map(lambda leaf: _like(leaf, record), bank)
        rule = jax.tree.map(lambda leaf: _like(leaf, record), rule._replace(ridge=rule.ridge * 1.0))
        return on_host(analyse)(self.model, record, sampling, bank, rule)

    def _condensed(self, block: int) -> tuple[Record, float]:
        """Block means of the usable stretches, in a few pieces if there are still too many."""
        counts = self.layout.lengths // block
        stretch = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
        kept = np.arange(len(stretch))
        if len(kept) > self.size:
            size = self.size // _PIECES
            begins = np.linspace(0, len(kept) - size, _PIECES).astype(int)
            kept = (begins[:, None] + np.arange(size)).ravel()
        first = (place[kept] == 0) | (np.diff(kept, prepend=-2) != 1)
        rows = (self.layout.begins[stretch[kept]] + block * place[kept])[:, None] + np.arange(block)
        columns = self.record.times, self.record.outputs, self.record.inputs
        times, outputs, inputs = (np.asarray(column)[rows].mean(axis=1) for column in columns)
        return Record(times, outputs, inputs, first), len(kept) / len(stretch)


def _like(value: object, record: Record) -> jax.Array:
    """As an array, so that it is traced, and in the record's precision."""
    array = np.asarray(value)
    dtype = {"b": bool, "i": jnp.int32}.get(array.dtype.kind, record.outputs.dtype)
    return jax.device_put(array.astype(dtype))
