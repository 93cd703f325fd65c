"""Starting points for the race: what the data show directly, and random draws for the rest."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.language.calculus import depends_on, derivative, split
from jaxident.language.expression import (
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    evaluate,
    evaluate_all,
    names,
    walk,
)
from jaxident.model import Model
from jaxident.search.magnitudes import FAINTEST, Balances, Evidence
from jaxident.shooting.nodes import design_smoother
from jaxident.shooting.rows import Rows
from jaxident.shooting.task import Task

Values = Float[np.ndarray, "lanes records unknowns"]

# Scientists write parameters to be positive. So half the draws are, and in the others each
# parameter is negative this often.
_NEGATIVE = 0.3
_WITHIN_BOUNDS = 0.25  # the share of draws spread over a parameter's bounds, whatever the data say
_PEAKS, _OVERSAMPLING = 6, 8
_PROBES = 64


@dataclass(frozen=True)
class Starts:
    """`rows` are the task's samples, pooled."""

    task: Task
    rows: Rows

    @cached_property
    def views(self) -> dict[str, tuple[int, Expression | None, Expression]]:
        """Each variable that an output is a straight line in: its column, slope and offset."""
        model = self.task.model
        found: dict[str, tuple[int, Expression | None, Expression]] = {}
        for column, name in enumerate(model.outputs):
            if name in model.variables:
                found[name] = column, None, ZERO
            elif equations := model.equations:
                node = equations.observables[name]
                parts = split(node, equations.states) or {}
                states = [state for state in parts if state is not None]
                steady = not depends_on(node, [Name("t"), *equations.signals])
                if len(states) == 1 and not states[0].primes and steady:
                    found.setdefault(
                        states[0].name, (column, parts[states[0]], parts.get(None, ZERO))
                    )
        return found

    def smoothed(self, at: Int[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes states"]:
        """The outputs of the `views` and their derivatives, at some of the `rows`."""
        model, samples = self.task.model, self.task.samples
        record = np.cumsum(self.rows.starts)[at] - 1
        edges = np.append(samples.firsts, len(samples.times))
        nearest = [
            min(
                edges[r] + np.searchsorted(samples.times[edges[r] : edges[r + 1]], t),
                edges[r + 1] - 1,
            )
            for r, t in zip(record, self.rows.times[at], strict=True)
        ]
        nearest = np.where(self.rows.starts[at], edges[record], nearest)
        sources = [self.views[name][0] if name in self.views else None for name in model.variables]
        return design_smoother(model, samples, nearest, sources)(samples.outputs)

    @np.errstate(all="ignore")
    def as_states(
        self,
        smoothed: Float[np.ndarray, "*lanes nodes states"],
        values: Float[np.ndarray, "lanes nodes unknowns"],
    ) -> Float[np.ndarray, "lanes nodes states"]:
        """The states that `smoothed` implies under each lane's parameters; NaN for others."""
        model = self.task.model
        states = np.array(np.broadcast_to(smoothed, (*values.shape[:2], smoothed.shape[-1])))
        params = dict(
            zip(
                map(Name, model.parameters),
                np.moveaxis(values, -1, 0)[len(model.states) :],
                strict=True,
            )
        )
        for name, first, order in zip(
            model.variables, model.output_indices, model.orders, strict=True
        ):
            _, slope, offset = self.views.get(name, (0, None, ZERO))
            if slope is not None:
                slope, offset = evaluate_all((slope, offset), params)
                states[..., first] -= offset
                states[..., first : first + order] /= np.asarray(slope)[..., None]
        return np.where(np.isfinite(states), states, np.nan)

    @cached_property
    def opening(self) -> Float[np.ndarray, "records states"]:
        return self.smoothed(np.flatnonzero(self.rows.starts))

    @cached_property
    def travel(self) -> float:
        """How many of its standard deviations the busiest output covers in a typical record."""
        rows, distances = self.rows, [0.0]
        for values, weights in zip(rows.values.T, rows.weights.T, strict=True):
            seen = weights > 0
            steps = np.diff(values[seen])[np.diff(np.cumsum(rows.starts)[seen]) == 0]
            if steps.any():
                distances.append(np.abs(steps).sum() / np.std(values[seen]))
        return max(max(distances) / len(self.task.origins), 1.0)

    @property
    def oscillates(self) -> bool:
        """Whether the busiest output travels as far as a sine does in a period and a half."""
        return self.travel > 8

    @cached_property
    def typical(self) -> Float[np.ndarray, "records unknowns"]:
        """The likeliest size of each value."""
        return np.median(self.draw(np.random.default_rng(0), _PROBES)[1], axis=0)

    @np.errstate(all="ignore")
    def too_fast(self, values: Values) -> Bool[np.ndarray, " lanes"]:
        """Whether a sine in the equation is beyond the Nyquist limit of the closest two samples.

        Its alias would fit as well. One is allowed if a guess or bounds speak of its parameters.
        """
        model, table, samples = self.task.model, self.task.table, self.task.samples.merged
        found, symbols = np.zeros(len(values), bool), list(map(Name, model.parameters))
        steps = np.diff(samples.times)[~samples.starts[1:]]
        hinted = (~np.isnan(table.guess) | np.isfinite(table.high)).any(axis=0)
        free = {name for name, h in zip(symbols, hinted[-len(symbols) :], strict=True) if not h}
        params = dict(zip(symbols, np.moveaxis(values, -1, 0)[-len(symbols) :], strict=True))
        for speed in _angular_speeds(model) if len(steps) else ():
            if (used := set(names(speed))) and used <= free:
                found |= (np.abs(evaluate(speed, params)) * steps.min() > np.pi).any(axis=-1)
        return found

    @np.errstate(all="ignore")
    def retuned(self, random: np.random.Generator, values: Values) -> Values:
        """With each sine whose speed is proportional to one parameter set anywhere up to Nyquist's
        limit. The peaks of one noisy record need not include another's true frequency."""
        model, table, samples = self.task.model, self.task.table, self.task.samples.merged
        steps, values = np.diff(samples.times)[~samples.starts[1:]], values.copy()
        for speed in _angular_speeds(model) if len(steps) else ():
            used = set(names(speed))
            if len(used) == 1 and (name := used.pop()).name in model.parameters:
                column = len(model.states) + model.parameters.index(name.name)
                wanted = random.uniform(0, np.pi / np.median(steps), (len(values), 1))
                values[..., column] *= wanted / np.abs(evaluate(speed, {name: values[..., column]}))
        return np.clip(np.nan_to_num(values), table.low, table.high)

    @cached_property
    def balances(self) -> Balances:
        task, model, samples = self.task, self.task.model, self.task.samples
        at = np.unique(np.linspace(0, len(self.rows.times) - 1, _PROBES).astype(int))
        direct = [name in model.outputs for name in np.repeat(model.variables, model.orders)]
        inputs = np.sort(np.abs(samples.inputs), axis=0)
        ends = samples.times[np.append(samples.firsts[1:], len(samples.times)) - 1]
        duration = (
            float(np.median(ends - task.origins)) or float(np.max(ends - task.origins)) or 1.0
        )
        outputs = np.where(self.rows.weights > 0, self.rows.values, np.nan)
        table = task.table
        known = np.abs(np.where(table.fixed, table.low, table.guess)[0])
        known = np.where(np.isnan(known) & (table.precision[0] > 0), np.abs(table.mean[0]), known)
        known[: len(model.states)] = np.nan  # a start says little of a state's size
        evidence = Evidence(
            times=self.rows.times[at],
            states=np.where(direct, self.smoothed(at), np.nan),
            inputs=inputs[np.linspace(0, len(inputs) - 1, len(at)).astype(int)],
            outputs=np.column_stack(
                [each.restore(np, y) for each, y in zip(task.likelihoods, outputs.T, strict=True)]
            ),
            noise=samples.noise,
            pace=duration / self.travel,
            frequencies=_spectral_peaks(self.rows, duration),
            known=known,
            fixed=table.fixed[0],
            spreads=task.single.spreads**0.5,
        )
        return Balances(model, evidence)

    def draw(self, random: np.random.Generator, count: int) -> tuple[Values, Values]:
        """Values, and the size of each. The first lane holds every guess exactly."""
        table, states = self.task.table, len(self.task.model.states)
        sizes = self.balances.draw(random, count)[:, None]
        negative = random.random(sizes.shape) < _NEGATIVE * (random.random((count, 1, 1)) < 0.5)
        guess = np.where(np.isnan(table.guess) & (table.precision > 0), table.mean, table.guess)
        values = np.where(negative ^ (guess < 0), -sizes, sizes)
        values = np.where((values < table.low) | (values > table.high), -values, values)
        outside = (values < table.low) | (values > table.high)
        spread = _between(table.low, table.high, random.random(sizes.shape))
        anywhere = outside | (random.random((count, 1, 1)) < _WITHIN_BOUNDS)
        values = np.where(anywhere & np.isfinite(spread), spread, values)
        values[0] = np.where(np.isnan(guess), np.abs(values[0]), guess)
        values = np.clip(values, table.low, table.high)
        sizes = np.where(values == 0, sizes, np.abs(values))
        shown = self.as_states(self._opening_draws(random, count), values)
        values[..., :states] = np.where(np.isnan(shown), values[..., :states], shown)
        sizes = np.repeat(sizes[:, :1], values.shape[1], axis=1)
        sizes[..., :states] = np.where(np.abs(shown) > 0, np.abs(shown), sizes[..., :states])
        values[0] = np.where(np.isnan(guess), values[0], guess)
        return np.clip(values, table.low, table.high), sizes

    def _opening_draws(self, random: np.random.Generator, count: int) -> Values:
        """A start that is lost in the noise may be any amount smaller, as a seed of growth is."""
        model, opening = self.task.model, self.opening
        noise = np.zeros(len(model.states))
        for name, index in zip(model.variables, model.output_indices, strict=True):
            noise[index] = self.task.samples.noise[self.views[name][0]] if name in self.views else 0
        faint = noise * FAINTEST ** random.random((count, 1, len(noise)))
        redrawn = (np.abs(opening) < 2 * noise) & (random.random((count, 1, 1)) < 0.5)
        return np.where(redrawn, faint, opening)

    def images(self, values: Float[np.ndarray, "records unknowns"], most: int) -> Values:
        """The `values` themselves, and then their images under the commonest symmetries."""
        table, states = self.task.table, len(self.task.model.states)
        free = [i for i in range(states, values.shape[-1]) if not table.fixed[:, i].all()]
        found = np.array([values, *itertools.islice(_images(values, free), most - 1)])
        return np.clip(np.where(table.own, found, found[:, :1]), table.low, table.high)

    def variations(
        self, random: np.random.Generator, best: Values, count: int
    ) -> tuple[Values, Values]:
        """The `best` with signs turned, values swapped, or a few values drawn again.

        These find the optima that a symmetry makes equal, and those next to a false one.
        """
        table = self.task.table
        drawn, sizes = self.draw(random, count)
        values = np.where(random.random((count, 1, best.shape[-1])) < 0.3, drawn, best)
        images = self.images(best, 1 + 3 * count // 4)[1:]
        values[: len(images)] = images
        shared = np.where(table.own, values, values[:, :1])
        return np.clip(shared, table.low, table.high), np.where(shared == 0, sizes, np.abs(shared))


def _images(values: Float[np.ndarray, "records unknowns"], free: list[int]) -> Iterator[np.ndarray]:
    """Turned signs and swaps of the `free` columns. Two rates in a chain can swap if a
    third parameter takes up their ratio, as a volume does for absorption and elimination."""

    def changed(columns: Sequence[int], new: np.ndarray) -> np.ndarray:
        image = values.copy()
        image[:, columns] = new
        return image

    pairs = list(itertools.combinations(free, 2))
    yield from (changed([i], -values[:, [i]]) for i in free)
    yield from (changed([i, j], values[:, [j, i]]) for i, j in pairs)
    yield from (changed(pair, -values[:, pair]) for pair in pairs)
    for i, j, k in itertools.permutations(free, 3):
        ratio = values[:, i] / np.where(values[:, j] == 0, 1, values[:, j])
        yield changed([i, j, k], np.column_stack([values[:, [j, i]], values[:, k] * ratio]))


@lru_cache(maxsize=256)
def _angular_speeds(model: Model) -> list[Expression]:
    """How fast the argument of each sine or cosine changes with the time."""
    if (equations := model.equations) is None:
        return []
    nodes = (*equations.rates, *(equations.observables[name] for name in model.outputs))
    waves = (part for node in nodes for part in walk(node) if isinstance(part, Call))
    return [derivative(w.arguments[0], TIME) for w in waves if w.function in ("sin", "cos")]


@np.errstate(all="ignore")
def _between(low: np.ndarray, high: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Evenly in the logarithm where both ends have one sign. Not finite where one is open."""
    return np.where(low * high > 0, low * (high / low) ** fraction, low + (high - low) * fraction)


def _spectral_peaks(rows: Rows, duration: float) -> Float[np.ndarray, " peaks"]:
    """Angular frequencies, strongest first, in the longest record's slopes less their trend."""
    record = np.cumsum(rows.starts)
    chosen = record == np.bincount(record).argmax()
    grid = (
        np.arange(2, _OVERSAMPLING * min(chosen.sum(), 1000) + 4) * np.pi / duration / _OVERSAMPLING
    )
    power = np.zeros(len(grid))
    for values, weights in zip(rows.values[chosen].T, rows.weights[chosen].T, strict=True):
        times, steps = rows.times[chosen][weights > 0][:1000], np.diff(values[weights > 0][:1000])
        if steps.any():
            middles = (times[1:] + times[:-1]) / 2 - times[0]
            steps = steps - np.diff(times) * steps.sum() / max(np.ptp(times), 1e-300)
            spectrum = np.abs(np.exp(1j * grid[:, None] * middles) @ steps) ** 2 / grid
            power += spectrum / max(spectrum.max(), 1e-300)
    peaks = 1 + np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:]))
    return grid[peaks[np.argsort(-power[peaks])][:_PEAKS]] if len(peaks) else grid[:1]
