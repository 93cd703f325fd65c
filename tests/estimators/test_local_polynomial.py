"""The polynomial methods as pure functions, against exact solutions and Monte Carlo."""

import jax
import numpy as np
import pytest
from scipy.signal import savgol_filter

import jaxident as ji
from jaxident.numerics.compilation import on_host

TIMES = np.arange(1000) * 0.02
OSCILLATOR = ji.Model.parse("x'' = a*x + b*x'")
TRUTH = np.array([-4.01, -0.2])
SWING = np.exp(-0.1 * TIMES) * np.cos(2 * TIMES)
DRAWS = np.random.default_rng(0).standard_normal((400, 1000))


def batch(method, model, samples, *fields):
    def run(outputs):
        estimate = method.estimate(model, ji.Record(TIMES, outputs))
        return [getattr(estimate, field) for field in fields]

    return on_host(jax.vmap(run))(samples)


def test_without_its_taper_it_is_least_squares_on_savitzky_golay():
    samples = SWING + 0.01 * DRAWS[0]
    x, v, a = (savgol_filter(samples, 51, 5, d, 0.02)[25:-25] for d in range(3))
    (params,) = batch(ji.LocalPolynomial(51, 5, taper=False), OSCILLATOR, samples[None], "params")
    np.testing.assert_allclose(params[0], np.linalg.lstsq(np.c_[x, v], a)[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "noise"),
    [
        (ji.PlugIn(11), 0.003),
        (ji.LocalPolynomial(151, 8, stride=3), 0.01),
        (ji.BiasCorrected(41, 6), 0.05),
        (ji.Instrumental(42, 6), 0.05),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_standard_errors_match_the_scatter(method, noise):
    params, stderr = batch(method, OSCILLATOR, SWING + noise * DRAWS, "params", "stderr")
    np.testing.assert_allclose(stderr.mean(axis=0), params.std(axis=0), rtol=0.12)
    covered = (np.abs(params - TRUTH) < 1.96 * stderr).mean(axis=0)
    assert ((covered > 0.91) & (covered < 0.985)).all()


def test_the_correction_removes_the_bias_of_a_nonlinear_term():
    model, samples = ji.Model.parse("x' = a*x + b*x^2"), 1 / (1 + np.exp(6 - TIMES)) + 0.1 * DRAWS
    plain, corrected = (
        batch(method(11, 2), model, samples, "params")[0] - [1, -1]
        for method in (ji.LocalPolynomial, ji.BiasCorrected)
    )
    assert (np.abs(plain.mean(axis=0)) > 0.04).all()
    assert (np.abs(corrected.mean(axis=0)) < 3 * corrected.std(axis=0) / 20).all()


def test_instruments_handle_mixed_orders_and_noisy_inputs():
    model = ji.Model.parse("x'' = a*x + b*x'; y' = a*y + c*u(t)")
    y, u = np.sin(5 * TIMES), (5 * np.cos(5 * TIMES) + 4.01 * np.sin(5 * TIMES)) / 2
    outputs = np.c_[SWING, y] + 1e-3 * DRAWS[:2].T

    @on_host
    def params(inputs):
        return ji.Instrumental(21, 4).estimate(model, ji.Record(TIMES, outputs, inputs)).params

    np.testing.assert_allclose(params(u), [*TRUTH, 2], rtol=3e-3)
    # Least squares on these halves would shrink c by the noise's share of the input, 7 %.
    noisy = np.mean([params(u + draw) for draw in DRAWS[2:42]], axis=0)
    assert noisy[2] == pytest.approx(2, rel=0.02)


def test_float32_stays_float32_and_has_a_gradient():
    method, direction = ji.BiasCorrected(16, 4, stride=2), DRAWS[1].astype("f4")
    samples = (SWING + 0.01 * DRAWS[0]).astype("f4")
    samples[300:320] = np.nan

    @on_host
    @jax.value_and_grad
    def stiffness(outputs):
        return method.estimate(OSCILLATOR, ji.Record(TIMES, outputs)).params[0]

    value, gradient = stiffness(samples)
    assert value.dtype == gradient.dtype == np.float32
    above, below = (stiffness(samples + step * direction)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(gradient @ direction, (above - below) / 2e-3, rtol=0.01)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ji.LocalPolynomial(21, 1), "degree must be a whole number of at least 2"),
        (lambda: ji.LocalPolynomial(8, 8), "too short for a polynomial of degree 8"),
        (lambda: ji.Instrumental(17, 8), "on each half of its samples. Use at least 18"),
        (lambda: ji.Instrumental(bound=0), "bound must be one finite number above 0"),
        (lambda: ji.BiasCorrected(noise=-1), "noise, a standard deviation, must be"),
        (lambda: ji.BiasCorrected(taper="no"), "taper must be True or False"),
    ],
)
def test_bad_settings_name_the_cause(build, cause):
    with pytest.raises(ji.InputError, match=cause):
        build().estimate(OSCILLATOR, ji.Record(TIMES, SWING))
