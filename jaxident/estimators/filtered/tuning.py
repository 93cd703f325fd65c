"""The window and degree, from the data alone."""

import numpy as np

from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.ladder import Rung, climb, sound
from jaxident.estimators.filtered.regression import Rule
from jaxident.estimators.filtered.survey import Survey

_BIAS_PENALTY = 2  # above 1, which gives the least error, for the sake of the intervals


def choose_design(survey: Survey, design: Design, rule: Rule) -> Design:
    """`design` with its open settings filled in."""
    trusted, scaled = reference_rungs(survey, design, rule), survey.scaled(design)
    degrees = [design.order + extra for extra in survey.extra_degrees]
    rungs: list[Rung] = []
    for degree in [design.degree] if design.degree else degrees:
        rungs += climb(survey, scaled._replace(degree=degree), rule, trusted)
    if not rungs:
        # The plainest filter, whose status will say what is wrong if it fails too.
        plain = design._replace(degree=design.degree or design.order)
        return plain._replace(window=design.window or plain.shortest)
    best = min(rungs, key=lambda rung: _loss(rung, survey.excerpt.share))
    window = design.window or survey.excerpt.block * best.window
    return design._replace(window=window, degree=best.design.degree)


def reference_rungs(survey: Survey, design: Design, rule: Rule) -> list[Rung]:
    """Estimates of the highest degree that the record allows, with little bias from smoothing."""
    own = (design.degree or 0) - design.order
    for extra in sorted({*survey.extra_degrees, max(own, 0) + 2}, reverse=True):
        gentle = Design(design.order, None, design.order + extra, views=design.views)
        if rungs := climb(survey, gentle, rule._replace(ridge=0, weighted=True, taper=True), []):
            return sound(rungs) or rungs[:1]
    return []


def _loss(rung: Rung, share: float) -> float:
    """The logarithm of a typical squared error, were the whole record used."""
    variance = rung.stderr**2 * share
    bias = np.hypot(rung.smoothing_bias, rung.noise_bias_left)
    return float(np.log(variance).mean() + np.log1p(_BIAS_PENALTY * (bias**2 / variance).max()))
