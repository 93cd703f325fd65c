"""PySINDy with each equation's true terms and no sparsity threshold.

PySINDy fits first-order systems. Where only `x` of a second-order system is measured, `x'` comes
from its own differentiation, and only the equation for `x''` is fitted.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pysindy
from scipy.signal import savgol_filter

from experiments.comparison.cases import Case
from experiments.comparison.fields import FIELDS
from experiments.problems import Floats

# Its optimisers raise this about their own arrays on every fit, and printing it would be timed.
warnings.filterwarnings("ignore", "2 axes labeled for array with 1 axes")
warnings.filterwarnings("ignore", "Sparsity parameter is too big")

# Records to their estimates. Fits are timed singly; the settings search saves time with batches.
Fitter = Callable[[Sequence[Floats]], list[Floats]]


def smooth(record: Floats, window: int) -> Floats:
    """Before the weak form, this lessens the bias that noise leaves in nonlinear terms."""
    return savgol_filter(record, window, 4, axis=0) if window else record


def weak_form(case: Case, *, count: int, width: float, power: int, window: int = 0) -> Fitter:
    """Build `count` test functions, each over `width` of the record. They serve every record."""
    times, equations = case.times, len(case.model.outputs)
    np.random.seed(0)  # noqa: NPY002  (PySINDy places them with NumPy's global generator)
    library: Any = pysindy.WeakPDELibrary(
        function_library=pysindy.IdentityLibrary(),
        spatiotemporal_grid=times,
        K=count,
        H_xt=width * (times[-1] - times[0]) / 2,
        p=power,
    )
    differentiate = pysindy.FiniteDifference()

    def fit(records: Sequence[Floats]) -> list[Floats]:
        records = [smooth(record, window) for record in records]
        if max(case.model.orders) == 2:
            records = [np.hstack([x, differentiate(x, times[1] - times[0])]) for x in records]
        terms = library.fit_transform(np.hstack([_terms(case, states) for states in records]))
        rates = library.convert_u_dot_integral(np.hstack([s[:, -equations:] for s in records]))
        parts = (np.hsplit(np.asarray(stacked), len(records)) for stacked in (terms, rates))
        return [_regress(case, *pair) for pair in zip(*parts, strict=True)]

    return fit


def smoothed_differences(case: Case, *, window: int, degree: int, trim: bool) -> Fitter:
    """Savitzky–Golay smoothing, then differences. `trim` drops the poorly smoothed ends."""
    differentiate: Any = pysindy.SmoothedFiniteDifference(
        order=4, smoother_kws={"window_length": window, "polyorder": degree}
    )
    step = case.times[1] - case.times[0]
    kept = slice(window // 2, -(window // 2)) if trim else slice(None)

    def fit(records: Sequence[Floats]) -> list[Floats]:
        rates = [np.asarray(differentiate(np.hstack(records), step))]
        states = [np.asarray(differentiate.smoothed_x_)]
        if max(case.model.orders) == 2:
            states, rates = states + rates, [np.asarray(differentiate(rates[0], step))]
        parts = (np.hsplit(stacked[kept], len(records)) for stacked in states + rates)
        return [
            _regress(case, _terms(case, np.hstack(state)), rate)
            for *state, rate in zip(*parts, strict=True)
        ]

    return fit


def _by_equation(case: Case, states: Floats) -> Floats:
    """What each parameter multiplies, as equations by parameters by samples."""
    units = np.eye(len(case.truth))[:, :, None]
    sides = FIELDS[case.name](np.ascontiguousarray(states.T), units)
    return np.array(sides[-len(case.model.outputs) :])


def _terms(case: Case, states: Floats) -> Floats:
    return _by_equation(case, states).sum(axis=0).T


def _regress(case: Case, terms: Floats, rates: Floats) -> Floats:
    """Least squares for each equation, on its own terms alone."""
    owners = _by_equation(case, np.full((1, len(case.model.states)), 2.0))[..., 0] != 0
    params = np.empty(terms.shape[1])
    for rate, owned in zip(rates.T, owners, strict=True):
        optimiser = pysindy.STLSQ(threshold=0, alpha=0, unbias=False)
        params[owned] = optimiser.fit(terms[:, owned], rate[:, None]).coef_[0]
    return params
