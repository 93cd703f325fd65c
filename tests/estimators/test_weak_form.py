"""The weak form as a pure function: on the host, tuned and untuned, in batches and studies."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import jaxident as ji
from jaxident.estimators.weak_form.adaptation import fit_piece
from jaxident.estimators.weak_form.samples import at_samples
from jaxident.estimators.weak_form.windows import Windows

LOGISTIC = ji.Model.parse("u' = a*u + b*u^2")
TIMES = np.linspace(0, 10, 300)


def logistic(a, b, start):
    return a / ((a / start + b) * np.exp(-a * TIMES) - b)


def noisy(trials):
    return logistic(1, -1, 0.02) + 0.02 * np.random.default_rng(0).normal(size=(trials, 300))


def maximum_likelihood(samples):
    return least_squares(lambda p: logistic(*p) - samples, [1, -1, 0.02], xtol=1e-14).x[:2]


@pytest.fixture(scope="module")
def tuned():
    return ji.WeakForm().tune(LOGISTIC, ji.Record(TIMES, noisy(1)[0]))


@given(st.lists(st.integers(1, 9), min_size=1, max_size=40), st.integers(1, 12))
def test_pairing_windows_up_keeps_every_sample_covered(steps, capacity):
    edges = np.cumsum([0, *steps])
    paired = Windows(edges[:-1], edges[1:], np.array(steps)).at_most(capacity)
    assert len(paired.left) == min(capacity, len(steps))
    np.testing.assert_array_equal(np.r_[paired.left, edges[-1]], np.r_[0, paired.right])


@pytest.mark.parametrize("is_tuned", [True, False])
def test_a_batch_agrees_with_maximum_likelihood_and_flags_a_bad_trial(tuned, is_tuned):
    method, samples = tuned if is_tuned else ji.WeakForm(), noisy(6)
    samples[-1] = np.nan
    batch = jax.jit(jax.vmap(lambda z: method.estimate(LOGISTIC, ji.Record(TIMES, z))))(samples)
    assert batch.ok.tolist() == [True] * 5 + [False]
    expected = np.array([maximum_likelihood(z) for z in samples[:-1]])
    assert (np.abs(batch.params[:-1] - expected) < 0.1 * batch.stderr[:-1]).all()


def test_the_gradient_matches_that_of_maximum_likelihood(tuned):
    samples, direction = noisy(1)[0], np.sin(TIMES)
    gradient = jax.jit(jax.grad(lambda z: tuned.estimate(LOGISTIC, ji.Record(TIMES, z)).params[0]))
    above, below = (maximum_likelihood(samples + h * direction)[0] for h in (1e-4, -1e-4))
    assert gradient(samples) @ direction == pytest.approx((above - below) / 2e-4, rel=0.005)


def test_float32_is_followed_and_lowers_for_cuda(tuned):
    samples = noisy(1)[0]
    estimate = jax.jit(lambda z: tuned.estimate(LOGISTIC, ji.Record(TIMES, z)))
    found = estimate(samples.astype(np.float32))
    assert found.params.dtype == jnp.float32
    assert found.ok
    assert (np.abs(found.params - maximum_likelihood(samples)) < 0.1 * found.stderr).all()
    lowered = jax.export.export(estimate, platforms=["cuda"])(samples.astype(np.float32))
    assert "callback" not in lowered.mlir_module()


@pytest.fixture(scope="module")
def batch(tuned):
    """For four records, each with its own times."""
    return jax.jit(jax.vmap(lambda t, z: tuned.estimate(LOGISTIC, ji.Record(t, z))))


def test_trials_start_from_the_pilot_and_end_where_a_single_fit_does(batch):
    samples = noisy(5)[1:]
    found = batch(np.tile(TIMES, (4, 1)), samples)
    fits = [ji.fit(LOGISTIC, {"t": TIMES, "u": z}) for z in samples]
    params, stderr = ([list(getattr(f, n).values()) for f in fits] for n in ("params", "stderr"))
    assert (np.abs(found.params - np.array(params)) < 0.03 * found.stderr).all()
    np.testing.assert_allclose(found.stderr, stderr, rtol=0.03)
    assert found.diagnostics["iterations"].max() <= 4


def test_a_tuned_copy_is_right_or_flags_a_record_unlike_its_pilot(batch):
    noise = noisy(4) - logistic(1, -1, 0.02)
    holes = np.where(np.arange(300) % 3 == 0, np.nan, 0)
    motions = [logistic(1, -1, 0.02) + holes, logistic(1, -1, 0.02), logistic(0.6, -0.2, 0.3)]
    too_fast = logistic(30, -30, 1e-60)
    found = batch(np.outer([1, 50, 1, 1], TIMES), noise + np.array([*motions, too_fast]))
    assert found.ok.tolist() == [True, True, True, False]
    truth = np.array([[1, -1], [0.02, -0.02], [0.6, -0.2]])
    assert (np.abs(found.params[:3] - truth) < 3.5 * found.stderr[:3]).all()


def test_a_tuned_copy_follows_other_inputs_and_another_model():
    model, u = ji.Model.parse("x' = a*x + b*u(t)"), np.cos(2 * TIMES)
    x = (u + 2 * np.sin(2 * TIMES)) / 5 + 0.01 * np.random.default_rng(0).normal(size=300)
    method = ji.WeakForm().tune(model, ji.Record(TIMES, x, u))
    traced = jax.jit(lambda u: method.estimate(model, ji.Record(TIMES, x, u)))(10 * u)
    other = method.estimate(ji.Model.parse("x' = b*u(t) - x"), ji.Record(TIMES, x, u))
    for found, truth in ((traced, [-1, 0.1]), (other, [1])):
        assert found.ok
        assert (np.abs(found.params - np.array(truth)) < 3.5 * found.stderr).all()


def test_the_trials_of_a_study_are_the_fits_of_their_records():
    seen = []

    class Recording(ji.Estimator):
        def estimate(self, model, record):
            jax.debug.callback(
                lambda *a: seen.append(jax.device_get(a)), record.times, record.outputs
            )
            return ji.Estimate(record.outputs[:2, 0], jnp.eye(2), jnp.int32(0))

    system = ji.System(LOGISTIC, (1, -1), (0.02,), 10)
    methods = ["weak-form", Recording()]
    study = ji.Study(system, noise=ji.Noise(deviation=0.02), samples=300, methods=methods, trials=8)
    trials = ji.run_study(study, progress=False).dataset.estimate.squeeze()
    for found, (first, _) in zip(*trials.transpose("cell", "trial", ...).values, strict=True):
        times, outputs = next(record for record in seen if record[1][0, 0] == first)
        fit = ji.fit(LOGISTIC, {"t": times, "u": outputs[:, 0]})
        params, stderr = (np.array(list(named.values())) for named in (fit.params, fit.stderr))
        assert (np.abs(found - params) < 0.03 * stderr).all()


def test_untuned_windows_see_float64_where_only_the_caller_enables_it():
    model, t = ji.Model.parse("x'' = -k*x"), np.linspace(0, 30, 600)
    samples = np.cos(2 * t) + 0.01 * np.random.default_rng(0).normal(size=(16, 600))
    estimate = jax.vmap(lambda t, z: ji.WeakForm().estimate(model, ji.Record(t, z)), (None, 0))
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = jax.device_get(jax.jit(estimate)(t + 1.7e9, samples))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found.ok.all()
    np.testing.assert_allclose(found.params, 4, atol=1e-3)


def test_a_feature_function_gives_what_its_text_does():
    model = ji.Model.from_features(lambda s: jnp.array([s[0], s[0] ** 2]), 1, outputs="u")
    ours, text = (ji.fit(m, {"t": TIMES, "u": noisy(1)[0]}) for m in (model, LOGISTIC))
    np.testing.assert_allclose(list(ours.params.values()), list(text.params.values()), rtol=1e-9)
    np.testing.assert_allclose(ours.covariance, text.covariance, rtol=1e-7)


def test_each_samples_influence_is_that_of_maximum_likelihood():
    samples, edges = noisy(1)[0], np.linspace(0, 299, 9).astype(int)
    windows = Windows(edges[:-1], edges[1:], np.diff(edges))
    found = fit_piece(LOGISTIC, ji.Record(TIMES, samples), windows, 5, "cubic", may_divide=False)
    on_moments = found.final.step.influence[:, len(found.problem.basis.tested_mode) :]
    series = on_moments.mT @ found.problem.data.whitener[:, 0] / found.verdict.estimate.noise[0]
    influence, direction = at_samples(TIMES, found.groups, series), np.sin(TIMES)
    above, below = (maximum_likelihood(samples + h * direction) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(direction @ influence, (above - below) / 2e-4, rtol=0.03)


FIRST_FIT = """
import sys, jax, numpy as np, jaxident as ji
jax.config.update("jax_log_compiles", True)
t = np.linspace(0, 10, 1000)
x = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.02, t.size)
x[100:105] = np.nan
fit = ji.fit("x'' = -k*x - c*abs(x')*x' + b*u(t)^2", {"t": t, "x": x, "u": np.cos(t)})
print(fit.ok, round(fit.params["k"]), "scipy" in sys.modules, flush=True)
print("done", file=sys.stderr, flush=True)
jax.numpy.sin(1.0)
"""


def test_a_first_fit_compiles_nothing_and_loads_no_scipy():
    run = subprocess.run(
        [sys.executable, "-c", FIRST_FIT], capture_output=True, text=True, check=True
    )
    during, after = run.stderr.split("done\n")
    assert run.stdout == "True 4 False\n"
    assert ("Compiling" in during, "Compiling" in after) == (False, True)


def test_bad_settings_name_their_cause(tuned):
    with pytest.raises(ji.InputError, match="window must be"):
        ji.WeakForm(window=2.5)
    with pytest.raises(ji.InputError, match="degree is 1"):
        ji.WeakForm(degree=1).tune(LOGISTIC, ji.Record(TIMES, noisy(1)[0]))
    with pytest.raises(ji.InputError, match="linear in their parameters"):
        ji.WeakForm().tune(ji.Model.parse("u' = r*u*(1 - u/K)"), ji.Record(TIMES, noisy(1)[0]))
    with pytest.raises(ji.InputError, match="tuned on 300 samples"):
        tuned.estimate(LOGISTIC, ji.Record(TIMES[:100], noisy(1)[0, :100]))
