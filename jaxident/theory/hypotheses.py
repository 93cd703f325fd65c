"""The hypotheses of the first-moment theorem. Each check gives its failures, by name."""

import numpy as np

from jaxident.simulation import System
from jaxident.theory.holder import Holder, largest_ratio
from jaxident.theory.trajectory import Table

Failures = dict[str, str]

# A global constant is tested on boxes this many times the size of the trajectory.
_REACHES = (1.5, 30, 1e3, 1e12)


def full_rank(features: Table) -> Failures:
    (rows, count), norms = features.shape, np.linalg.norm(features, axis=0)
    if norms.all() and np.linalg.matrix_rank(features / norms, rtol=1e-9) == count:
        return {}
    return {"rank": f"The {rows} row(s) of features cannot separate the {count} parameter(s)."}


def ridge_in_range(ridge: float, sigma_min: float) -> Failures:
    if 0 < ridge < sigma_min:
        return {}
    return {
        "ridge": f"The ridge is {ridge:.4g}, and must lie strictly between 0 and the features' "
        f"least singular value, {sigma_min:.4g}."
    }


def holder_claim(system: System, holder: Holder, states: Table) -> Failures:
    """Search for a counterexample. Finding none does not prove the claim."""
    # Rounded, so that calls for other sample counts find the searches cached.
    extent = 2 ** np.ceil(np.log2(np.abs(states).max(axis=0) + 1e-3 * np.abs(states).max() + 1e-99))
    boxes = [tuple((-size, size) for size in (reach * extent).tolist()) for reach in _REACHES]
    for box in boxes if holder.region is None else [holder.region]:
        found, _ = largest_ratio(system, holder.exponent, box)
        if found > (holder.constant or 0) * (1 + 1e-4):
            return {
                "holder": f"The features do not have Hölder constant {holder.constant:.4g} for "
                f"exponent {holder.exponent:g}: the ratio reaches {found:.4g} on {_show(box)}."
            }
    return {}


def stays_in_region(holder: Holder, states: Table, reach: Table | None) -> Failures:
    """A local constant serves only if no noise can carry a filtered state out of its region."""
    if holder.region is None:
        return {}
    if reach is None:
        return {
            "region": "The Hölder constant holds only on a region, and unbounded noise can carry "
            "the filtered state outside it."
        }
    needed = np.column_stack([(states - reach).min(axis=0), (states + reach).max(axis=0)])
    low, high = np.array(holder.region).T
    if (needed[:, 0] >= low).all() and (needed[:, 1] <= high).all():
        return {}
    return {"region": f"The filtered state can range over {_show(needed)}, beyond the region."}


def _show(box: object) -> str:
    return " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in np.asarray(box))
