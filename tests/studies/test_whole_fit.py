"""The method `fit`, and the warnings that send a user to it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxident as ji
from jaxident.studies.execution.plan import make_plan

DECAY = ji.System("x' = -a*x", [1.0], [2.0], 3)
STUDY = ji.Study(DECAY, noise=ji.Noise(deviation=0.1, profile="x"), samples=200, trials=5)


def white(key, times, outputs):
    return jax.random.exponential(key, outputs.shape) - 1


def smoothed(key, times, outputs):
    return jnp.convolve(jax.random.normal(key, times.shape), jnp.ones(3), "same")


def growing(key, times, outputs):
    return times * jax.random.normal(key, times.shape)


def test_each_trial_is_what_fit_gives_for_its_record(tmp_path):
    derived = {"half_life": "log(2)/a"}
    study = dataclasses.replace(STUDY, methods={"name": "fit", "outliers": "keep"}, derived=derived)
    ji.run_study(study, trials=2, out=tmp_path)
    result = ji.run_study(study, out=tmp_path)
    source = make_plan(study).kernels[0][0].source
    for trial, outputs in enumerate(source.records(np.arange(5, dtype=np.uint32)).outputs):
        data = {"t": source.times, "x": np.asarray(outputs[:, 0])}
        fit = ji.fit("x' = -a*x", data, derived=derived, outliers="keep")
        found = result.dataset.isel(cell=0, trial=trial)
        np.testing.assert_allclose(np.c_[found.estimate, found.stderr], [*fit.quantities.values()])
        assert found.degrees_of_freedom == pytest.approx(fit.degrees_of_freedom)
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [({"bounds": {"b": (0, 1)}}, "'b'"), ({"refine": {"likelihod": "x"}}, "mean 'likelihood'")],
)
def test_a_fault_in_its_options_is_found_before_any_trial(options, message):
    with pytest.raises(ji.InputError, match=message):
        make_plan(dataclasses.replace(STUDY, methods={"name": "fit", **options}))


@pytest.mark.parametrize(
    ("noise", "said"),
    [
        (STUDY.noise[0], "is of unequal size,"),
        (ji.Noise(smoothed, deviation=0.01), "is correlated,"),
        (ji.Noise(growing, deviation=0.01), "is of unequal size,"),
        (ji.Noise("poisson"), 'likelihood "poisson"'),
        (ji.Noise(white, deviation=0.01), None),
        (ji.Noise("student-t", degrees_of_freedom=3, deviation=0.01), None),
    ],
)
def test_errors_that_assume_another_noise_say_so(noise, said):
    method = {"name": "plug-in", "window": 20}
    study = dataclasses.replace(STUDY, noise=noise, methods=method, intervals=True)
    warnings = make_plan(study).header.warnings
    assert [said in text and '"fit"' in text for text in warnings] == [True] * bool(said)
    assert not make_plan(dataclasses.replace(study, intervals=False)).header.warnings


def test_what_tuning_found_is_stored_with_the_study(tmp_path):
    class Doubtful(ji.Estimator):
        pilot_warnings: tuple[str, ...] = ()

        def tune(self, model, record):
            return Doubtful(("Two optima fit equally.",))

        def estimate(self, model, record):
            return ji.Estimate(record.outputs[0], jnp.eye(1), 0)

    study = dataclasses.replace(STUDY, methods=[Doubtful(), Doubtful()])
    assert ji.run_study(study, out=tmp_path).warnings == ["Two optima fit equally."]
    assert ji.load_study(tmp_path).warnings == ["Two optima fit equally."]
