"""The data that races run on, pooled and if still long then cut, and the way back to all of it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxident.model import Status
from jaxident.search.race import Candidates
from jaxident.search.starts import Starts
from jaxident.shooting.rows import pooled
from jaxident.shooting.solve import Optimum, Start, settle
from jaxident.shooting.task import Task

_NODES = 4  # of a pooled cell
_FEWEST_ROWS, _MOST_ROWS = 64, 400
_MOST_INPUT_SAMPLES = 2000  # the solver stops at each of them, pooled or not
# Pooling may add this share to the noise's variance. To bring a long record within the most rows,
# it may also lose this share of an output's spread.
_ADDED_VARIANCE, _UNRESOLVED = 0.1, 0.01
_FAIR_SHARE = 0.05  # of each output's variance, which the first part of a record must hold
_GROWTH = 4  # of the data, from the race's to all
_MOST_FOR_SINGLE = 2000  # samples; beyond, segments that run side by side are much quicker


@dataclass(frozen=True)
class ShortForm:
    """`starts` has the `kept` samples of `task`."""

    task: Task
    kept: Bool[np.ndarray, " samples"]
    starts: Starts

    @staticmethod
    def of(task: Task) -> "ShortForm":
        unknowns = len(task.table.own)
        most = max(_MOST_ROWS, 8 * unknowns)
        size = _NODES if task.model.changes or task.single.by_sample else _cell_size(task, most)
        samples = most * max(size // _NODES, 1)
        kept = _first_part(
            task, min(samples, _MOST_INPUT_SAMPLES) if task.model.inputs else samples
        )
        part = task if kept.all() else task.part(kept)
        size = min(size, _NODES * kept.sum() // max(_FEWEST_ROWS, 4 * unknowns))
        rows = pooled(part.rows, size, _NODES) if size > _NODES + 1 else part.rows
        return ShortForm(task, kept, Starts(part, rows))

    def carry(self, candidate: Candidates) -> Optimum:
        """One candidate's optimum on every sample, by way of ever longer stretches."""
        task, start = self.task, self.extended(candidate)
        values, trajectory = start.values, start.states
        number = task.samples.number
        length = number[self.kept].max() + 1
        while trajectory is not None and (length := _GROWTH * length) < number.max() / 2:
            part = number < length
            found = settle(task.part(part), start._replace(values=values, states=trajectory[part]))
            if found.status == Status.OK:
                values, trajectory[part] = found.point.values, found.states
        # Single shooting is the surer in a curved valley, if it can follow the record at all.
        whole = number[self.kept].max() == number.max() < _MOST_FOR_SINGLE
        single_first = bool(whole and candidate.unbroken)
        return settle(task, start._replace(values=values), single_first=single_first)

    def extended(self, candidate: Candidates) -> Start:
        """A record that did not race takes the others' values, and what its data show."""
        task, rows, states = self.task, self.starts.rows, len(self.task.model.states)
        times, raced = task.samples.times, self.kept[task.samples.firsts]
        trajectory = np.full((len(times), states), np.nan)
        samples = np.split(np.flatnonzero(self.kept), self.starts.task.samples.firsts[1:])
        knots = np.split(np.arange(len(rows.times)), np.flatnonzero(rows.starts)[1:])
        for own, at in zip(samples, knots, strict=True):
            for column, curve in zip(trajectory.T, candidate.states[at].T, strict=True):
                column[own] = np.interp(times[own], rows.times[at], curve)
        values = np.tile(np.median(candidate.values, axis=0), (len(raced), 1))
        scales = np.tile(np.median(candidate.scales, axis=0), (len(raced), 1))
        if not raced.all():
            every = Starts(task, task.rows)
            shown = every.as_states(every.opening, values[None])[0]
            values[:, :states] = np.where(np.isnan(shown), values[:, :states], shown)
        values[raced], scales[raced] = candidate.values, candidate.scales
        return Start(values, trajectory, scales, stiff=bool(candidate.stiff))


@np.errstate(all="ignore")
def _cell_size(task: Task, most_rows: int) -> int:
    """The longest cell in which a polynomial follows every output."""
    rows, size, longer = task.rows, _NODES, 2 * _NODES
    # Short cells measure the noise. Where even they hold signal, divided differences show less.
    noise = np.full(len(rows.rest), np.inf)
    if task.samples.sigma is None and not any(each.is_relative for each in task.likelihoods):
        noise = 1.3 * task.samples.noise**2
    while longer * _FEWEST_ROWS <= 1.5 * _NODES * len(rows.times):
        found = pooled(rows, longer, _NODES)
        spare = np.maximum(rows.counts - (found.weights > 0).sum(axis=0), 1)
        left = found.rest / spare
        allowed = (noise := np.minimum(noise, left)) * (1 + _ADDED_VARIANCE + 2 / np.sqrt(spare))
        if len(rows.times) * _NODES / size > most_rows:
            allowed += _UNRESOLVED**2 * task.single.spreads
        if (left > allowed).any():
            break
        size, longer = longer, int(1.5 * longer)
    return size


def _first_part(task: Task, most: int) -> Bool[np.ndarray, " samples"]:
    """About `most` samples: some whole records, or if those are too long, how they begin."""
    samples = task.samples
    if len(samples.times) <= most:
        return np.ones(len(samples.times), bool)
    sizes = np.bincount(samples.owner)
    count = int(max(most // np.median(sizes), min(2, len(sizes))))
    chosen = np.isin(samples.owner, np.linspace(0, len(sizes) - 1, count).round())
    length = most // count if np.median(sizes) * count > most else sizes.max()
    wanted = _FAIR_SHARE * np.nanvar(samples.outputs, axis=0)
    while True:  # a record may open at rest
        kept = chosen & (samples.number < length)
        spreads = np.ma.masked_invalid(samples.outputs[kept]).var(axis=0).filled(0)
        if (spreads >= wanted).all() or kept.all():
            return kept
        chosen |= length >= sizes.max()
        length *= 2
