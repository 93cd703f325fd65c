"""The choice of terms: `ji.discover` against the best of 90 settings of PySINDy's weak form."""

from itertools import product
from typing import Any

import numpy as np

from experiments.accuracy import term_problems
from experiments.accuracy.term_problems import Problem, Terms, chosen
from experiments.comparison.clock import timed
from experiments.problems import Floats

# PySINDy fits first-order systems.
PROBLEMS = {name: p for name, p in term_problems.PROBLEMS.items() if max(p.model.orders) == 1}
NOISES = (0.05, 0.2)
_WIDTHS = (0.1, 0.04, 1 / 60)  # of a test function, over the record's
_THRESHOLDS = np.geomspace(1e-3, 3, 30)


def by_jaxident(problem: Problem, data: dict[str, Floats]) -> list[Terms]:
    return [chosen(problem.discover(data))]


def by_pysindy(problem: Problem, data: dict[str, Floats]) -> list[Terms]:
    """The choice at each setting. Each width's integrals serve all thresholds."""
    from experiments.comparison.sindy import pysindy

    states, times, choices = problem.model.variables, data["t"], []
    samples = np.column_stack([data[name] for name in states])
    monomials = pysindy.PolynomialLibrary(problem.degree).fit(samples)
    names = [name.replace(" ", "*") for name in monomials.get_feature_names(list(states))]
    labels = list(product((f"{name}'" for name in states), names))
    for width in _WIDTHS:
        np.random.seed(0)  # noqa: NPY002  (PySINDy places them with NumPy's global generator)
        library: Any = pysindy.WeakPDELibrary(
            monomials, spatiotemporal_grid=times, K=400, H_xt=width * times[-1] / 2
        )
        terms = np.asarray(library.fit_transform(samples))
        rates = np.asarray(library.convert_u_dot_integral(samples))
        for threshold in _THRESHOLDS:
            kept = pysindy.STLSQ(threshold, alpha=0).fit(terms, rates).coef_.ravel()
            choices.append({labels[index] for index in np.flatnonzero(kept)})
    return choices


def run(method: str, problem: Problem, noise: float, trials: range) -> dict[str, Any]:
    """A method is right if any of its choices is."""
    choose = {"default": by_jaxident, "pysindy-weak": by_pysindy}[method]
    runs = [timed(choose, problem, problem.data(noise, trial)) for trial in trials]
    return {
        "found": [problem.terms in choices for choices, _ in runs],
        "seconds": [round(seconds.processor, 3) for _, seconds in runs],
    }
