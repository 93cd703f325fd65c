"""What a float32 run loses, measured against float64 on the same noise."""

import dataclasses
from typing import Any

import numpy as np

from jaxident.studies.execution.plan import Plan
from jaxident.studies.kernels import Trials, TrialSource
from jaxident.studies.specification.description import Header

COMPARED_TRIALS = 64
# A statistic can move by at most the loss times the RMSE.
TOLERATED_LOSS = 0.05


def with_float32_noise(source: TrialSource) -> TrialSource:
    """A source that draws the numbers of a float32 run, even in float64."""
    return dataclasses.replace(source, sampler=dataclasses.replace(source.sampler, narrow=True))


def in_float64(plan: Plan) -> Plan:
    def widened(kernel: Any) -> Any:
        return dataclasses.replace(kernel, source=with_float32_noise(kernel.source))

    return Plan(plan.header, [(widened(k), cells) for k, cells in plan.kernels], "float64")


@np.errstate(all="ignore")
def distance(header: Header, trials: Trials, reference: Trials) -> np.ndarray:
    """Each cell's root mean square distance from the reference, in units of its RMSE.

    It is that of the worst parameter, and bounds how far any statistic differs.
    A trial that fails in only one of the two counts as 1, and one that fails in both as 0.
    """
    true = np.nan_to_num(
        header.true_values[..., None] if reference.truth is None else reference.truth
    )
    good, also_good = (
        (each.status == 0)[:, None] & ~np.isnan(each.estimate) for each in (reference, trials)
    )
    squares = np.where(good, reference.estimate - true, 0) ** 2
    rmse = np.sqrt(squares.sum(-1, keepdims=True) / good.sum(-1, keepdims=True))
    unit = np.maximum(rmse, 1e-6 * np.abs(true) + 1e-300)  # without noise the error may be zero
    apart = np.minimum(np.abs(trials.estimate - reference.estimate) / unit, 1e100)
    apart = np.where(good & also_good, apart, good != also_good)
    return np.sqrt((apart**2).mean(axis=-1)).max(axis=-1)


def with_losses(header: Header, narrow: Trials, wide: Trials) -> Header:
    pairs = zip(header.cells, distance(header, narrow, wide).tolist(), strict=True)
    cells = [dataclasses.replace(cell, float32_loss=loss) for cell, loss in pairs]
    return dataclasses.replace(header, cells=cells)


def precision_warnings(header: Header) -> list[str]:
    lossy = [cell for cell in header.cells if (cell.float32_loss or 0) > TOLERATED_LOSS]
    if not lossy:
        return []
    worst = max(lossy, key=lambda cell: cell.float32_loss or 0)
    return [
        f"float32 is too coarse for {len(lossy)} cell(s). With {worst.method} on {worst.samples} "
        f"samples, its estimates differ from float64 by {worst.float32_loss:.2g} times their RMSE. "
        "Use float64."
    ]
