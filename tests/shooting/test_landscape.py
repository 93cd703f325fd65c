import numpy as np
import pytest
from scipy import stats

import jaxident as ji
from jaxident import Landscape
from jaxident.reports.likelihood_figures import plot_likelihood


@pytest.fixture(scope="module")
def landscape(oscillator):
    data = {"t": oscillator.times, "x": oscillator.x}
    return Landscape(oscillator.equation, data, method=oscillator.guess)


def log_likelihood(residuals):
    return stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()


def test_surfaces_and_slices_are_the_likelihood_by_scipy(oscillator, landscape):
    c, k, start = [0.1, 0.5], [3.0, 4.5, 9000.0], oscillator.best.x[3:]
    expected = [
        [log_likelihood(oscillator.solve([a, b, 1, *start]) - oscillator.x) for a in k] for b in c
    ]
    np.testing.assert_allclose(landscape.surface({"c": c, "k": k}, {"b": 1}), expected, atol=0.1)
    np.testing.assert_allclose(landscape.slice("k", k, {"c": 0.1, "b": 1}), expected[0], atol=0.1)
    assert landscape.peak == pytest.approx(log_likelihood(oscillator.best.fun), abs=0.05)
    assert landscape.slice("b", [-50])[0] == -np.inf


def test_a_profile_falls_as_the_standard_error_says(oscillator, landscape):
    distances = np.array([-3, -1.96, 0, 1.96, 3])
    profile = landscape.profile("k", oscillator.best.x[0] + distances * oscillator.stderr[0])
    np.testing.assert_allclose(landscape.peak - profile, distances**2 / 2, rtol=0.03, atol=0.05)


def test_the_figure_shows_the_slice(landscape):
    values = np.linspace(9, 1, 41)
    curve, peaks, _ = plot_likelihood(landscape, "k", values).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), landscape.slice("k", values)[::-1])
    assert np.isclose(peaks.get_xdata(), 4).any()


@pytest.mark.parametrize(("name", "values"), [("mu", [1]), ("k", []), ("k", [np.nan]), ("k", "a")])
def test_bad_axes_are_refused(landscape, name, values):
    with pytest.raises(ji.InputError, match=name):
        landscape.slice(name, values)
