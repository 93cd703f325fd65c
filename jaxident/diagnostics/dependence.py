"""Terms of a linear model that are multiples of others on the data, so that no method can
separate their parameters."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxident.diagnostics.findings import DependentTerms
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.model import Model, Record

_PROBES = 512  # samples at a time; one such batch settles nearly every fit
_ROUNDING = 1e-12


def dependent_terms(model: Model, record: Record) -> list[DependentTerms]:
    """Exact relations among the terms, at the measured values and at arbitrary derivatives."""
    count = len(model.parameters)
    triangle, usable = np.zeros((count, count)), 0
    stride = -(-record.samples // _PROBES)
    found: list[DependentTerms] = []
    for offset in range(stride):
        picked = np.resize(np.arange(offset, record.samples, stride), _PROBES)
        rows = _feature_rows(model, record, picked)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), "r"))
        usable += len(rows)
        if not (found := _relations(model.parameters, triangle)):
            break
    return found if usable > count else []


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


def _relations(names: Sequence[str], triangle: Float[np.ndarray, "p p"]) -> list[DependentTerms]:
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
        others = [names[k] for k, share in zip(kept, shares, strict=True) if abs(share) > 1e-8]
        relations.append(DependentTerms(names[index], others))
    return relations
