"""How a record is cut into windows, from the samples alone. Their number varies: NumPy only."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.errors import InputError
from jaxident.estimators.weak_form.samples import apply, fit_polynomials, tile_in_groups
from jaxident.model import Record
from jaxident.numerics.noise_level import noise_level

Times = Float[np.ndarray, " samples"]
Outputs = Float[np.ndarray, "samples outputs"]
Flags = Bool[np.ndarray, " samples"]

_SHORTEST = 4  # steps in a window, until a fit shows the need for less
_LONGEST = 8192  # starting here, not from the whole record, keeps the cost linear
_FEW = 512  # windows, which cost so little that halving them beats a second fit
_CLEAN = 3e-4  # noise over signal, below which a higher degree saves many windows
_NEEDED = 12  # noise variances in a polynomial's two highest terms: chance gives it once in 400
_GAP = 3.5  # times the steps nearby, so that two lost samples make no gap


class Windows(NamedTuple):
    """From sample `left` to sample `right`, in order.

    A window that starts where the last one ended continues its curve. `smoothing` is the number
    of steps over which the data alone look like one polynomial.
    """

    left: Int[Any, " windows"]
    right: Int[Any, " windows"]
    smoothing: Int[Any, " windows"]

    @property
    def steps(self) -> Int[Any, " windows"]:
        return self.right - self.left

    def select(self, which: np.ndarray) -> "Windows":
        return Windows(*(values[which] for values in self))

    def moved(self, samples: int) -> "Windows":
        return Windows(self.left + samples, self.right + samples, self.smoothing)

    @staticmethod
    def join(parts: Sequence["Windows"]) -> "Windows":
        return Windows(*(np.concatenate(values) for values in zip(*parts, strict=True)))

    def divide(self, parts: Int[np.ndarray, " windows"]) -> "Windows":
        """Cut each window into nearly equal `parts`, of one step at the least."""
        steps = self.steps
        parts = np.maximum(np.minimum(parts, steps), 1)
        parent = np.arange(len(parts)).repeat(parts)
        part = np.arange(len(parent)) - (parts.cumsum() - parts)[parent]
        left, right = (
            self.left[parent] + steps[parent] * k // parts[parent] for k in (part, part + 1)
        )
        return Windows(left, right, self.smoothing[parent])

    def at_most(self, count: int) -> "Windows":
        """Pair neighbours up until `count` are left, and in the end drop the shortest records."""
        if len(self.left) <= count:
            return self
        continues = np.append(False, self.left[1:] == self.right[:-1])
        absorbed = np.flatnonzero(continues)[::2][: len(continues) - count]
        if not len(absorbed):
            return self.select(np.sort(np.argsort(-self.steps)[:count]))
        right, kept = self.right.copy(), np.delete(np.arange(len(continues)), absorbed)
        right[absorbed - 1] = right[absorbed]
        return self._replace(right=right).select(kept).at_most(count)


def choose_degree(order: int, relative_noise: float = 1.0) -> int:
    return max(order + (6 if relative_noise < _CLEAN else 4), 2 * order)


def windows_for(
    record: Record, order: int, degree: int | None = None, window: int | None = None
) -> tuple[Windows, int]:
    """The windows, and the `degree` if that is left open, for equations up to this `order`."""
    times, outputs, starts = record.times, record.outputs, record.starts
    noise = noise_level(times, outputs, starts)
    degree = degree or choose_degree(order, float(np.max(noise / np.nanstd(outputs, axis=0))))
    windows = choose_windows(times, outputs, starts, noise, degree, window)
    if not len(windows.left):
        raise InputError(
            "Too few samples: no stretch of the record has all outputs measured close together. "
            "Give a longer record, or one with fewer gaps."
        )
    return windows, degree


def choose_windows(
    times: Times,
    outputs: Outputs,
    starts: Flags,
    noise: Float[np.ndarray, " outputs"],
    degree: int,
    window: int | None,
) -> Windows:
    """Windows of at most `window` steps or, without it, short enough to resolve the signal.

    The curve crosses a gap that is shorter than a typical window. A longer gap ends it.
    """
    present = ~np.isnan(outputs)
    # In noise deviations, about a value of the signal, so that an offset costs no digits.
    scaled = (outputs - outputs[present.argmax(axis=0), np.arange(len(noise))]) / noise

    def cover(usable: Flags) -> Windows:
        bounds = np.flatnonzero(np.diff(np.concatenate([[False], usable, [False]])))
        runs = Windows(bounds[::2], bounds[1::2], bounds[::2])
        windows = runs.divide(-(-runs.steps // (window or _LONGEST)))
        if window is None and len(windows.left):
            windows = _halve_until_smooth(windows, times, scaled, degree)
        return windows._replace(smoothing=windows.steps)

    usable = ~starts[1:]  # one flag for each step between samples
    windows = cover(usable)
    if not len(windows.left):
        return windows
    measured = present.all(axis=1).cumsum(dtype=np.int32)
    durations = times[windows.right] - times[windows.left]
    order = durations.argsort()
    weights = (measured[windows.right] - measured[windows.left] + 1e-9)[order].cumsum()
    typical = float(durations[order[weights.searchsorted(weights[-1] / 2)]])
    gaps = np.any([_gaps(times, column, starts, typical) for column in present.T], axis=0)
    if (gaps & usable).any():
        windows = cover(usable & ~gaps)
    if window is None and len(windows.left) <= _FEW:
        windows = windows.divide(np.minimum(2, windows.steps // _SHORTEST))
    return windows


def _gaps(times: Times, present: Flags, starts: Flags, longest: float) -> Flags:
    """The steps that lie in a long stretch without this output, or outside its first and last."""
    complete = present.all()
    present = present if complete else present | starts | np.roll(starts, -1)
    spacing = np.diff(times if complete else times[present])
    is_gap = spacing > longest
    if len(long := np.flatnonzero(is_gap)):
        # A stretch sampled slowly throughout is no gap, so compare with the steps on both sides.
        beside = spacing[np.clip(long[:, None] + [-3, -2, -1, 1, 2, 3], 0, len(spacing) - 1)]
        is_gap[long] = spacing[long] > _GAP * np.sort(beside, axis=1)[:, 2]
    return is_gap if complete else np.repeat(is_gap, np.diff(np.flatnonzero(present)))


def _halve_until_smooth(windows: Windows, times: Times, scaled: Outputs, degree: int) -> Windows:
    """A window is rough if its polynomial needs its highest terms, or leaves more than noise."""
    done = []
    while len(windows.left):
        fit = fit_polynomials(times, scaled, tile_in_groups(windows.left, windows.right), degree)
        highest = (apply(fit.root[..., -2:, :], fit.coefficients) ** 2).sum(axis=2)
        spare = np.maximum(fit.samples - degree - 1, 1)
        # Five standard deviations, and a fifth more in case the noise level is too low.
        rough = (highest > _NEEDED) | (fit.squares > 1.2 * spare + 5 * np.sqrt(2 * spare))
        halve = rough.any(axis=1) & (windows.steps >= 2 * _SHORTEST)
        done.append(windows.select(~halve))
        windows = windows.select(halve).divide(np.asarray(2))
    merged = Windows.join(done)
    return merged.select(merged.left.argsort())
