"""One record's fit while it is in progress, and the choices that revisions may change."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxident.diagnostics.findings import Finding, Outlier
from jaxident.diagnostics.spikes import Mask
from jaxident.fitting.attempts import Attempt, Route
from jaxident.fitting.options import Request
from jaxident.fitting.solution import Solution
from jaxident.model import Model
from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples
from jaxident.shooting.task import Task

Places = tuple[int, ...]  # in a flattened array of samples


class Choices(NamedTuple):
    """All that tells one attempt from another.

    The outputs at `aside` are left out, and the inputs at `bridged` are replaced by the line
    between their neighbours. A `local` attempt may start from the current solution.
    """

    route: Route
    interpolation: Interpolation
    aside: Places = ()
    bridged: Places = ()
    local: bool = False

    @property
    def afresh(self) -> "Choices":
        """The same, but not local."""
        return self._replace(local=False)


@dataclass
class Case:
    """`task` holds every sample, of records with these `labels`. `names` are the listed
    parameters', and `notes` what was noticed before fitting.

    `solution` is the best so far, found with these `choices`, and `tried` holds all that were.
    """

    request: Request
    task: Task
    labels: list[str]
    names: list[str]
    notes: list[Finding | str]
    choices: Choices
    solution: Solution = field(init=False)
    tried: set[Choices] = field(default_factory=set)

    @property
    def aside(self) -> Mask:
        return as_mask(self.choices.aside, self.task.samples.outputs)

    def attempt(self, choices: Choices) -> Attempt:
        task, samples = self.task, self.task.samples
        if choices.interpolation != task.interpolation:
            task = task.with_settings(interpolation=choices.interpolation)
        if choices.aside:
            samples = without(samples, as_mask(choices.aside, samples.outputs))
        if choices.bridged:
            samples = bridged(samples, as_mask(choices.bridged, samples.inputs))
        task = task if samples is task.samples else task.replace(samples=samples)
        return Attempt(task, choices.route, self.solution if choices.local else None)

    @property
    def outliers(self) -> list[Outlier]:
        samples, model, found = self.task.samples, self.task.model, []
        for places, names, values in (
            (self.choices.aside, model.outputs, samples.outputs),
            (self.choices.bridged, model.inputs, samples.inputs),
        ):
            for i, j in (divmod(place, len(names)) for place in places):
                label, time = self.labels[samples.owner[i]], float(samples.times[i])
                found.append(Outlier(label, time, names[j], float(values[i, j])))
        return found


def as_places(mask: Mask) -> Places:
    return tuple(np.flatnonzero(mask).tolist())


def as_mask(places: Places, like: np.ndarray) -> Mask:
    mask = np.zeros(like.shape, bool)
    mask.flat[list(places)] = True
    return mask


def without(samples: Samples, aside: Mask) -> Samples:
    return dataclasses.replace(samples, outputs=np.where(aside, np.nan, samples.outputs))


def bridged(samples: Samples, bad: Mask) -> Samples:
    """With each `bad` value of an input on the line between its neighbours in the same record."""
    inputs, places = samples.inputs.copy(), np.arange(len(bad)) + 1e9 * samples.owner
    for values, marks in zip(inputs.T, bad.T, strict=True):
        if marks.any():
            values[marks] = np.interp(places[marks], places[~marks], values[~marks])
    return dataclasses.replace(samples, inputs=inputs)


def cleaned(samples: Samples, outliers: Sequence[Outlier], model: Model) -> Samples:
    """The samples as a fit with these `outliers` saw them.

    Other data do not have those values at those times, and so stay as they are.
    """

    def located(names: Sequence[str], columns: np.ndarray) -> Mask:
        found = np.zeros(columns.shape, bool)
        for name, values, marks in zip(names, columns.T, found.T, strict=True):
            points = [complex(each.t, each.value) for each in outliers if each.output == name]
            rows = np.flatnonzero(np.isin(values, np.imag(points)))
            marks[rows] = np.isin(samples.times[rows] + 1j * values[rows], points)
        return found

    if not outliers:
        return samples
    whole = bridged(samples, located(model.inputs, samples.inputs))
    return without(whole, located(model.outputs, samples.outputs))
