import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxident as ji
from jaxident.estimators import BY_NAME
from jaxident.studies.execution.devices import compile_kernel, run_batches, separate
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.execution.scenario import Scenario
from jaxident.studies.execution.truth import true_trajectories

RAMP = ji.System("x' = slope", [2.0], [1.0], 1)
NOISE = ji.Noise(deviation=0.1)
TRACES = []


class Line(ji.Estimator):
    """Least squares for a straight line, which attains the Cramér–Rao bound."""

    limit: float = np.inf

    def estimate(self, model, record):
        TRACES.append(None)
        design = jnp.column_stack([record.times, jnp.ones_like(record.times)])
        inverse = jnp.linalg.inv(design.T @ design)
        params = inverse @ design.T @ record.outputs[:, 0]
        degrees = record.samples - 2
        variance = ((record.outputs[:, 0] - design @ params) ** 2).sum() / degrees
        slope = jnp.where(params[:1] > self.limit, jnp.nan, params[:1])
        diagnostics = {"degrees_of_freedom": degrees}
        return ji.Estimate(slope, variance * inverse[:1, :1], 0, diagnostics=diagnostics)


@pytest.fixture(scope="module")
def line():
    return ji.Study(RAMP, noise=NOISE, samples=6, methods=Line(), trials=8000)


def test_a_custom_estimator_gives_its_closed_form(line):
    (cell,) = ji.run_study(line).to_dict()["cells"]
    exact = 0.1 / np.sqrt(6 * np.var(RAMP.times(6)))
    assert cell["method"] == "Line"
    assert cell["cramer_rao"]["slope"] == pytest.approx(exact, rel=1e-6)
    assert cell["rmse"]["slope"] == pytest.approx(exact, rel=0.03)
    assert cell["coverage"]["slope"] == pytest.approx(0.95, abs=0.01)


def test_new_seeds_levels_and_trial_counts_compile_nothing(line):
    ji.run_study(line)
    traced = len(TRACES)
    other = ji.run_study(dataclasses.replace(line, noise=ji.Noise(deviation=3)), seed=1, trials=777)
    assert len(TRACES) == traced
    assert other.summary.cramer_rao_ratio.item() == pytest.approx(1, abs=0.1)


def test_failed_trials_are_counted_and_change_no_other(line):
    methods = {"name": Line, "limit": [np.inf, 2.1]}
    result = ji.run_study(dataclasses.replace(line, methods=methods))
    free, limited = result.dataset.estimate.values[:, 0]
    np.testing.assert_allclose(limited, np.where(free > 2.1, np.nan, free))
    np.testing.assert_array_equal(result.dataset.status[1], (free > 2.1) * ji.Status.NON_FINITE)
    assert result.summary.failed.values.tolist() == [0, (free > 2.1).sum()]
    assert result.summary.bias[1].item() == pytest.approx(np.nanmean(limited) - 2)
    assert "not finite" in result.warnings[0]


class Persistent(Line):
    """Where a batch gives up, a retry succeeds, unless the slope is above `hopeless`."""

    hopeless: float = np.inf

    def retry(self, model, record, estimate):
        assert (estimate.status, record.outputs.dtype) == (ji.Status.NON_FINITE, np.float64)
        slope = np.polyfit(record.times, record.outputs[:, 0], 1)[:1]
        if slope > self.hopeless:
            return None
        return ji.Estimate(slope, np.full((1, 1), 49.0), 0, diagnostics={"degrees_of_freedom": 3})


@pytest.mark.parametrize(
    "options", [{"threads": 1}, {"threads": 3, "memory": "100kB"}, {"precision": "float32"}]
)
def test_failed_trials_are_tried_again_on_their_own_records(line, options):
    methods = [Line(), Persistent(limit=2.1, hopeless=2.25)]
    result = ji.run_study(dataclasses.replace(line, methods=methods), trials=700, **options)
    free, retried = result.dataset.estimate.values[:, 0]
    np.testing.assert_allclose(retried, np.where(free > 2.25, np.nan, free), rtol=1e-5)
    assert 0 < result.summary.failed[1] == (free > 2.25).sum() < (free > 2.1).sum()
    np.testing.assert_array_equal(result.dataset.stderr[1, 0] == 7, (free > 2.1) & (free <= 2.25))


def test_a_cell_that_needs_a_retry_in_most_trials_says_so(line):
    with pytest.warns(UserWarning, match="Persistent on 6 samples .* tried again") as caught:
        result = ji.run_study(dataclasses.replace(line, methods=Persistent(limit=0.0)), trials=300)
    assert (len(caught), result.summary.failed.item()) == (1, 0)


@pytest.mark.parametrize("method", ["plug-in", "local-polynomial", "weak-form"])
def test_trials_may_have_gaps_though_the_pilot_has_none(method):
    def dropping(key, times, outputs):
        values, gaps = jax.random.split(key)
        lost = jax.random.uniform(gaps, outputs.shape) < 0.002
        return jnp.where(lost, jnp.nan, 0.01 * jax.random.normal(values, outputs.shape))

    decay, noise = ji.System("x' = -a*x", [1.0], [2.0], 3), ji.Noise(dropping)
    truth = true_trajectories(decay, [400], None)[400]
    pilots = (Scenario(decay, noise, truth, seed, None, None, None).pilot for seed in range(20))
    seed = next(i for i, pilot in enumerate(pilots) if np.isfinite(pilot.outputs).all())
    table = {"name": method} | ({"window": 20} if method == "plug-in" else {})
    study = ji.Study(decay, noise=noise, samples=400, methods=table, trials=64, seed=seed)
    summary = ji.run_study(study).summary
    assert summary.failed.item() == 0
    assert summary.rmse.item() < 0.03
    assert summary.coverage.isnull().item() == (method == "plug-in")


def test_the_kernel_compiled_beside_the_truth_is_the_one_that_runs():
    system = ji.System("x' = -a*x^3", [1.25], [1.5], 2)
    methods = {"name": "plug-in", "window": [10, 20], "ridge": [0.0, 1.0]}
    study, early = ji.Study(system, noise=ji.Noise(ratio=0.1), samples=100, methods=methods), []
    ((kernel, _),) = make_plan(study, compile_early=early.extend).kernels
    (blank, structure), (arrays, same) = (separate(each, "float64") for each in (*early, kernel))
    assert structure == same
    assert [(a.shape, a.dtype) for a in blank] == [(a.shape, a.dtype) for a in arrays]


def test_lapack_is_never_handed_a_batch():
    class Solves(Line):
        def estimate(self, model, record):
            slope = jnp.linalg.lstsq(record.outputs, record.times)[0]
            return ji.Estimate(slope, jnp.eye(1), 0)

    kernel = make_plan(ji.Study(RAMP, noise=NOISE, samples=6, methods=Solves())).kernels[0][0]
    program = compile_kernel(kernel, "float64", 10**9, 1000)
    assert (program.batch, program.alone) == (1, False)


def test_a_malformed_estimate_is_refused(line):
    class Bare(ji.Estimator):
        def estimate(self, model, record):
            return record.outputs[0]

    with pytest.raises(ji.InputError, match=r"Bare\.estimate must return Estimate"):
        ji.run_study(dataclasses.replace(line, methods=Bare()))


def test_float64_is_used_and_left_off(small, same_trials):
    with jax.enable_x64(False):
        result = ji.run_study(small)
        assert not jax.config.jax_enable_x64
    same_trials(result, ji.run_study(small))


@pytest.fixture(scope="module")
def every_method():
    plug_in = {"name": "plug-in", "window": 20}
    filters = [name for name in BY_NAME if name not in ("plug-in", "weak-form")]
    methods = [
        {"name": "refined", "first": plug_in, "start_known": True},
        "weak-form",
        plug_in,
        *({"name": name, "window": 40, "degree": 3} for name in filters),
    ]
    decay = ji.System("x' = -a*x", [1.0], [2.0], 3)
    return ji.Study(decay, noise=ji.Noise(deviation=0.02), samples=200, methods=methods, trials=256)


def test_every_method_runs_on_the_same_records(every_method):
    result = ji.run_study(every_method)
    summary = result.summary.isel(parameter=0).swap_dims(cell="estimator")
    assert set(summary.estimator.values) == {*BY_NAME, "refined"}
    assert not summary.failed.any()
    assert (summary.relative_rmse < 0.03).all()
    assert summary.cramer_rao.sel(estimator="refined") < summary.cramer_rao.sel(
        estimator="weak-form"
    )
    best = summary.sel(estimator=["refined", "weak-form"])
    np.testing.assert_allclose(best.cramer_rao_ratio, 1, atol=0.2)
    np.testing.assert_allclose(best.coverage, 0.95, atol=0.05)
    assert summary.coverage.sel(estimator="plug-in").isnull()
    assert np.corrcoef(result.dataset.estimate.values[:2, 0])[0, 1] > 0.5


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_kernels_lower_for_cuda_without_the_host(every_method, small, precision):
    kernels = make_plan(small).kernels + make_plan(every_method).kernels
    for kernel, _ in kernels if precision == "float32" else kernels[:2]:
        operands, rebuild = separate(kernel, precision)
        with jax.enable_x64(precision == "float64"), warnings.catch_warnings(action="error"):
            run = jax.jit(run_batches, static_argnums=(0, 1, 2))
            export = jax.export.export(run, platforms=["cuda"])
            module = export(rebuild, 64, 1, operands, np.uint32([[0, 1]])).mlir_module()
        assert not re.search(r"@\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", module)
        assert ("xf64>" in module) == (precision == "float64")


def test_float32_measures_its_loss_and_warns_where_it_is_great(small):
    result = ji.run_study(small, precision="float32")
    narrow, wide = result.dataset.estimate.values, ji.run_study(small).dataset.estimate.values
    assert narrow.dtype == np.float32
    errors = wide - np.array(small.system.params)[:, None]
    loss = np.sqrt(((narrow - wide) ** 2).mean(-1) / (errors**2).mean(-1)).max(-1)
    reported = [cell["float32_loss"] for cell in result.to_dict()["cells"]]
    np.testing.assert_allclose(reported, loss, rtol=0.5)
    assert max(reported) < 1e-3
    assert not result.warnings

    noise = ji.Noise(lambda key, times, outputs: 1e-3 * jax.random.normal(key, outputs.shape))
    study = ji.Study(RAMP, noise=noise, samples=6, methods=Line(), precision="float32")
    assert not ji.run_study(study).warnings
    far = dataclasses.replace(study, system=ji.System("x' = slope", [2.0], [1e4], 1))
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        assert "Use float64" in ji.run_study(far).warnings[0]
