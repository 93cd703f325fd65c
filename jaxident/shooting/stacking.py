"""Tasks of one model as the lanes of one problem."""

from collections.abc import Sequence

import numpy as np

from jaxident.integrate.forcing import Forcing
from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples
from jaxident.shooting.problem import Problem
from jaxident.shooting.rows import as_rows, sizes
from jaxident.shooting.segments import cut
from jaxident.shooting.task import Task


@np.errstate(all="ignore")
def stack(tasks: Sequence[Task], length: int) -> Problem:
    """Single shooting, for tasks of one record each that differ only in their samples.

    Each is padded to `length` rows with its last time, where nothing is measured.
    """
    first, samples = tasks[0], Samples.join([task.samples for task in tasks])
    counts = np.diff(samples.firsts, append=len(samples.times))[:, None]
    rows = samples.firsts[:, None] + np.minimum(np.arange(length), counts - 1)
    outputs = np.where((np.arange(length) < counts)[..., None], samples.outputs[rows], np.nan)
    sigma, limits = (
        None if each is None else each[rows] for each in (samples.sigma, samples.limits)
    )
    starts, whole = np.arange(length) == 0, first.replace(samples=samples)
    own = as_rows(samples.times[rows], starts, outputs, sigma, whole.likelihoods, limits)
    return first.single.replace(
        rows=own,
        segments=cut(starts),
        forcing=stacked_forcing(tasks, first.interpolation),
        origins=whole.origins[:, None],
        likelihoods=whole.likelihoods,
        **sizes(own, whole.likelihoods),
    )


def stacked_forcing(tasks: Sequence[Task], kind: Interpolation) -> Forcing:
    """One table for the inputs of all, in which each lane has its own span."""
    together = (
        tasks[0]
        .with_settings(interpolation=kind)
        .replace(samples=Samples.join([task.samples for task in tasks]))
    )
    return together.forcing._replace(spans=together.forcing.spans.reshape(len(tasks), -1, 2))
