"""Which parameters the data cannot separate, whatever the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxident.diagnostics.correlation import chi_squared_score
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.model import Model, Record
from jaxident.text import listing

_PROBES = 512  # samples at a time; one such batch settles nearly every fit
_ROUNDING = 1e-12
_INFLATION = 30  # of a standard error, by the other parameters being free
_ZERO = 3.1  # standard deviations, which true zeros exceed in 0.1 % of fits


class Dependence(NamedTuple):
    """The term of `redundant` equals the other parameters' terms times these `multiples`."""

    redundant: str
    multiples: dict[str, float]

    @property
    def parameters(self) -> list[str]:
        return [*self.multiples, self.redundant]

    @property
    def warning(self) -> str:
        if not self.multiples:
            return (
                f"The data say nothing about {self.redundant}: its term is zero at every sample. "
                "Remove the term, or use a record that excites it."
            )
        relation = "proportional" if len(self.multiples) == 1 else "linearly dependent"
        return (
            f"The data cannot separate {listing(self.parameters)}: their terms are {relation}. "
            f"{self.redundant} is shown as 0 and its effect is in the rest. Remove one of the "
            "terms, or fix its parameter."
        )


def dependent_terms(model: Model, record: Record) -> list[Dependence]:
    """Exact relations among the terms, at the measured values and at arbitrary derivatives."""
    count = len(model.parameters)
    triangle, usable = np.zeros((count, count)), 0
    stride = -(-record.samples // _PROBES)
    found: list[Dependence] = []
    for offset in range(stride):
        picked = np.resize(np.arange(offset, record.samples, stride), _PROBES)
        rows = _feature_rows(model, record, picked)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), "r"))
        usable += len(rows)
        if not (found := _relations(model.parameters, triangle)):
            break
    return found if usable > count else []


def entangled_warning(
    names: Sequence[str], params: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]
) -> list[str]:
    """Name the parameters that would each be well determined but for the others."""
    variances = np.diagonal(covariance)
    free = np.flatnonzero(variances > 0)
    if len(free) < 2 or not np.isfinite(covariance).all():
        return []
    stderr = np.sqrt(variances[free])
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(stderr, stderr))
    inflation = np.sqrt((vectors**2 / np.maximum(values, 1e-16)).sum(axis=1))
    loose = (inflation > _INFLATION) & (stderr > 0.3 * np.abs(params[free]))
    # Terms that are all plainly absent need no separating.
    if loose.sum() < 2 or _absent(
        params[free][loose], covariance[np.ix_(free[loose], free[loose])]
    ):
        return []
    return [
        f"The data barely separate {listing([names[int(i)] for i in free[loose]])}: a combination "
        "of them is well determined, but not each alone, and their intervals are only rough. "
        "Remove or fix one, or add a record that covers other motion."
    ]


def _absent(params: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]) -> bool:
    """Whether zero for them all passes Wald's test."""
    stderr = np.sqrt(np.diagonal(covariance))
    scores = params / stderr
    distance = scores @ np.linalg.lstsq(covariance / np.outer(stderr, stderr), scores)[0]
    return chi_squared_score(float(distance) / len(params), len(params)) < _ZERO


def _feature_rows(
    model: Model, record: Record, picked: Int[np.ndarray, " probes"]
) -> Float[np.ndarray, "rows parameters"]:
    times, inputs = np.asarray(record.times), np.asarray(record.inputs)
    random = np.random.default_rng(picked[0])
    step, span = np.median(np.abs(np.diff(times[:_PROBES]))), np.ptp(times[picked])
    rates = np.exp(-random.uniform(np.log(step), np.log(max(span, step)), len(picked)))
    states = []
    for values, order in zip(np.asarray(record.outputs)[picked].T, model.orders, strict=True):
        measured = values[~np.isnan(values)]
        measured = measured if len(measured) else np.array([np.nan])
        states.append(np.where(np.isnan(values), random.choice(measured, len(values)), values))
        size = np.std(measured) * random.standard_normal((order, len(picked)))
        states += [size[primes] * rates**primes for primes in range(1, order)]
    sides, count, t = right_sides(model), len(model.parameters), times[picked][None]
    signals = sides.signals(inputs[picked].T[None], t)
    features = sides.linearise(np.zeros(count), np.stack(states)[None], signals, t).features
    rows = features.mT.reshape(-1, count)
    return rows[(np.abs(rows) < 1e150).all(axis=1)]


def _relations(names: Sequence[str], triangle: Float[np.ndarray, "p p"]) -> list[Dependence]:
    sizes = np.linalg.norm(triangle, axis=0)
    columns = triangle / np.where(sizes > 0, sizes, 1)
    if np.abs(np.diagonal(columns)).min() > _ROUNDING:
        return []
    kept: list[int] = []
    relations = []
    for index, column in enumerate(columns.T):
        shares = np.linalg.lstsq(columns[:, kept], column)[0]
        if np.linalg.norm(column - columns[:, kept] @ shares) > _ROUNDING:
            kept.append(index)
            continue
        pairs = zip(kept, shares, strict=True)
        multiples = {names[k]: s * sizes[index] / sizes[k] for k, s in pairs if abs(s) > 1e-8}
        relations.append(Dependence(names[index], multiples))
    return relations
