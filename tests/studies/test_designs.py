"""What a study can vary, against closed forms."""

import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import matplotlib.image
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import jaxident as ji
from jaxident.integrate.stepwise import solve_with_noise
from jaxident.numerics.compilation import on_host
from jaxident.reports.study_figures import error_and_coverage, save_study_figures
from jaxident.simulation.variation import Variation
from jaxident.studies.execution.devices import run_batches, separate
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.execution.truth import true_trajectories
from jaxident.studies.specification.toml_file import parse_study

NOISE = ji.Noise(deviation=0.1)
EARLY, LATE = [0, 0.1, 0.2, 0.3, 0.5, 1], [0, 0.1, 1.7, 1.8, 1.9, 2]


def ramp(slope=2.0, duration=2, **options):
    return ji.System("x' = slope", [slope], [1.0], duration, **options)


def inverted(matrix):
    """By the Faddeev–LeVerrier recursion. A call to LAPACK would have a study compile twice."""
    adjugate = identity = np.eye(len(matrix))
    for k in range(1, len(matrix)):
        adjugate = matrix @ adjugate - jnp.trace(matrix @ adjugate) / k * identity
    return adjugate * len(matrix) / jnp.trace(matrix @ adjugate)


class Polynomial(ji.Estimator):
    """Least squares for `x' = a + b*t + ...`, whatever the names of its coefficients."""

    def estimate(self, model, record):
        powers = np.arange(len(model.parameters) + 1)
        design = record.times[:, None] ** powers[None] / np.maximum(powers, 1)[None]
        inverse, samples = inverted(design.T @ design), record.outputs[:, 0]
        params, degrees = inverse @ design.T @ samples, record.samples - len(powers)
        variance = ((samples - design @ params) ** 2).sum() / degrees
        diagnostics = {"degrees_of_freedom": degrees}
        return ji.Estimate(params[1:], variance * inverse[1:, 1:], 0, diagnostics=diagnostics)


def study(system, **options):
    return ji.Study(system, **{"noise": NOISE, "methods": Polynomial(), "trials": 3000} | options)


@pytest.fixture(scope="module")
def grid():
    return study([ramp(2), ramp(5)], times=[EARLY, LATE], derived={"time": "1/slope"})


def test_systems_and_schedules_have_their_own_truths_and_bounds(grid):
    summary = ji.run_study(grid).summary
    np.testing.assert_allclose(summary.truth, [[2, 0.5], [2, 0.5], [5, 0.2], [5, 0.2]])
    assert summary.system.values.tolist() == [0, 0, 1, 1]
    assert summary.schedule.values.tolist() == [0, 1, 0, 1]
    exact = np.tile([0.1 / np.sqrt(6 * np.var(times)) for times in (EARLY, LATE)], 2)
    slopes = np.repeat([2, 5], 2)
    np.testing.assert_allclose(summary.cramer_rao.T, [exact, exact / slopes**2], rtol=1e-5)
    np.testing.assert_allclose(summary.cramer_rao_ratio, 1, atol=0.06)
    np.testing.assert_allclose(summary.stderr_ratio, 1, atol=0.06)
    np.testing.assert_allclose(summary.coverage, 0.95, atol=0.015)
    np.testing.assert_allclose(summary.total_rmse, summary.rmse.sel(parameter="slope"))


def test_a_grid_is_stored_printed_and_drawn(grid, tmp_path, same_trials):
    ji.run_study(grid, trials=50, out=tmp_path)
    result = ji.run_study(grid, trials=120, out=tmp_path)
    same_trials(ji.load_study(tmp_path), ji.run_study(grid, trials=120))
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 2
    report = result.to_dict()
    assert (report["format"], report["truth"]["slope"]) == (2, [2, 2, 5, 5])
    assert report["cells"][3]["design"] == {"true slope": 5, "schedule": 1}
    assert re.search(r"Schedule 1: 0, 0.1, 1.7.*true slope +schedule +parameter", str(result), re.S)
    line = error_and_coverage(result).axes[0].containers[1][0]
    np.testing.assert_allclose(line.get_xydata().T, [[2, 5], result.summary.rmse[[1, 3], 0]])
    assert matplotlib.image.imread(save_study_figures(result, tmp_path)[-1]).std() > 0.05


def test_one_systems_folder_keeps_format_1(grid, tmp_path):
    result = ji.run_study(dataclasses.replace(grid, system=ramp()), trials=20, out=tmp_path)
    assert result.summary.truth.dims == ("parameter",)
    assert result.to_dict()["format"] == 1
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 1


def test_each_trial_draws_its_truth_however_the_run_is_cut(tmp_path, same_trials):
    drawn = study(ramp(spread={"slope": 0.4}), times=LATE, derived={"time": "1/slope"})
    result = ji.run_study(drawn)
    truth = result.dataset.truth
    assert truth.dims == ("parameter", "trial")
    logs = np.log(truth[0].values / 2)
    assert (logs.mean(), logs.std()) == pytest.approx((0, 0.4), abs=0.02)
    np.testing.assert_allclose(truth[1], 1 / truth[0])
    summary = result.summary.isel(cell=0)
    assert summary.rmse[0] == pytest.approx(0.1 / np.sqrt(6 * np.var(LATE)), rel=0.04)
    np.testing.assert_allclose(summary.coverage, 0.95, atol=0.015)
    assert summary.cramer_rao.isnull().all()
    for trials in (777, 3000):
        ji.run_study(drawn, trials=trials, out=tmp_path)
    same_trials(stored := ji.load_study(tmp_path), result)
    np.testing.assert_allclose(stored.dataset.truth, truth)


def test_a_trial_whose_truth_diverges_fails_alone():
    system = ji.System("x' = a*x^2", [0.8], [1], 1, spread={"a": 0.2})
    methods = {"name": Polynomial, "equation": "x' = a"}
    result = ji.run_study(
        study(system, noise=ji.Noise(deviation=0), samples=4, methods=methods), trials=16
    )
    trials, times = result.dataset.isel(cell=0, parameter=0), system.times(4)
    a = trials.truth.values
    assert 0 < (a > 1).sum() < 16
    np.testing.assert_array_equal(trials.status, (a > 1) * ji.Status.DIVERGED)
    exact = np.polyfit(times, 1 / (1 - np.outer(times, a[a < 1])), 1)[0]
    np.testing.assert_allclose(trials.estimate[a < 1], exact, rtol=1e-6)


def test_another_equation_is_matched_by_name(tmp_path):
    system = ji.System("x' = a + b*t", [2, 0.6], [1], 2)
    methods = {"name": Polynomial, "equation": ["x' = a", "x' = a + c*t"]}
    ji.run_study(study(system, samples=6, methods=methods), out=tmp_path)
    result = ji.load_study(tmp_path)
    summary, times = result.summary, system.times(6)
    assert summary.parameter.values.tolist() == ["a", "b", "c"]
    expected = [[np.polyfit(times, 0.3 * times**2, 1)[0], np.nan, np.nan], [0, np.nan, np.nan]]
    np.testing.assert_allclose(summary.bias, expected, atol=0.015)
    np.testing.assert_array_equal(summary.deviation.notnull(), [[1, 0, 0], [1, 0, 1]])
    np.testing.assert_array_equal(summary.coverage.notnull(), [[1, 0, 0], [1, 0, 0]])
    np.testing.assert_allclose(summary.total_rmse, summary.rmse.sel(parameter="a"))
    assert result.dataset.estimate[1, 2].mean() == pytest.approx(0.6, abs=0.02)
    assert summary.cramer_rao.isnull().all()
    assert not result.warnings
    assert "nan" not in f"{result}{result.details()}"


def test_another_equation_sees_only_its_own_outputs():
    system = ji.System("x' = a; y' = b*u(t)", [2, -3], [1, 1], 2, inputs={"u": "1"})
    methods = {"name": Polynomial, "equation": "y' = b"}
    summary = ji.run_study(study(system, samples=6, methods=methods)).summary
    np.testing.assert_allclose(summary.bias, [[np.nan, 0]], atol=0.01)


def test_an_undefined_derived_value_leaves_the_parameters_alone(small):
    plain = ji.run_study(small)
    middle = float(plain.dataset.estimate[0, 0].median())
    result = ji.run_study(dataclasses.replace(small, derived={"root": f"sqrt(k - {middle})"}))
    np.testing.assert_allclose(result.summary.rmse[:, :2], plain.summary.rmse)
    np.testing.assert_allclose(result.summary.mae, plain.summary.mae)
    with np.errstate(invalid="ignore"):
        roots = np.sqrt(plain.dataset.estimate.values[:, 0] - middle)
    np.testing.assert_allclose(result.summary.deviation[:, 2], np.nanstd(roots, 1, ddof=1), 1e-3)
    count = int(re.match(r"root is undefined in ([\d,]+)", result.warnings[0])[1].replace(",", ""))
    assert count == pytest.approx(np.isnan(roots).sum(), abs=1)


def test_process_noise_has_the_variance_of_the_linear_theory():
    """The oscillator is far faster than the samples, and a pulse falls between two of them."""
    text = "x'' = -k*x - c*x' + 900*(0.9 < t < 0.9003)"
    system = ji.System(text, [10_000, 12], [0, 0], 1, process_noise={"x'": 30})
    times = np.array([0, 0.75, 0.77, 1])
    variation = Variation.of(system, times, np.uint32([[1, 2], [3, 4]]))
    intervals, experiment = variation.intervals, variation.experiment

    def response(number, term):
        """To one normal of 1. The system is linear, so such responses sum to its covariance."""
        kick = jnp.outer(jnp.arange(2) == term, variation.process_noise)
        arguments = experiment.equation, experiment.start, jnp.array(times), intervals
        return solve_with_noise(*arguments, lambda i: kick * (i == number)).outputs[:, 0]

    last = np.flatnonzero(intervals.rows == 2)
    numbers, terms = np.repeat([*last, 10**6], 2), np.tile([0, 1], len(last) + 1)
    *paths, _, unforced = np.asarray(jax.jit(jax.vmap(response))(numbers, terms))
    drift = np.array([[0, 1], [-10_000, -12]])
    variance = quad(lambda t: (30 * expm(t * drift)[0, 1]) ** 2, 0, 0.02)[0]
    assert (np.array(paths)[:, 2] ** 2).sum() == pytest.approx(variance, rel=2e-4)
    pushed = quad(lambda t: 900 * expm((1 - t) * drift)[0, 1], 0.9, 0.9003)[0]
    np.testing.assert_allclose(unforced, [0, 0, 0, pushed], rtol=1e-3)


def test_paths_are_brownian_depend_on_their_number_alone_and_lower_for_cuda():
    system = ramp(process_noise={"x": 0.5})
    ((kernel, _),) = make_plan(study(system, times=LATE)).kernels
    draw, numbers = (
        jax.jit(lambda trials: kernel.source.records(trials)),
        np.arange(1000, dtype="u4"),
    )
    first, second = (draw(each).outputs[..., 0] for each in (numbers, numbers + 900))
    np.testing.assert_allclose(first[900:], second[:100], rtol=1e-12)
    expected = 0.25 * np.minimum.outer(LATE, LATE) + 0.01 * np.eye(6)
    np.testing.assert_allclose(np.cov(first.T), expected, rtol=0.15, atol=0.01)
    operands, rebuild = separate(kernel, "float32")
    export = jax.export.export(jax.jit(run_batches, static_argnums=(0, 1, 2)), platforms=["cuda"])
    with jax.enable_x64(False):
        module = export(rebuild, 8, 1, operands, np.uint32([[0, 1]])).mlir_module()
    assert not re.search(r"@\w*callback|xf64>", module)


@pytest.mark.parametrize(("name", "tolerance"), [("duffing", 1e-10), ("lorenz", 0)])
def test_the_truth_is_that_of_simulate_and_exactly_so_under_chaos(name, tolerance):
    system = ji.System.named(name)
    expected = on_host(ji.System.solve)(system, system.times(50)).outputs
    found = true_trajectories(system, [50], None)[50].outputs
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_a_change_is_since_the_schedules_own_previous_time():
    system = ji.System("C' = r; C(0.7) += 3; n = change(C)", [2], [0], 2, measured=["n"])
    truths = true_trajectories(system, [(0.5, 2.0), (1.0, 2.0)], None)
    found = [truth.outputs[:, 0] for truth in truths.values()]
    np.testing.assert_allclose(found, [[1, 6], [5, 2]])


def test_toml_lists_span_a_grid_of_systems():
    text = """
        times = [[1, 2], [0.5, 1, 1.5]]
        derived = { half_life = "log(2)/k" }
        method = { name = "fit", outliers = ["keep", "set-aside"], equation = "x' = -k*x" }
        noise = { law = "negative-binomial", dispersion = [0.1, 0.2] }
        [system]
        equation = "x' = -k*x; x(0) = a"
        parameters = { k = 1, a = [5, 7] }
        start = [5]
        duration = [2, 4]
        spread = { k = 0.3 }
        process_noise = { x = 0.1 }
    """
    found = parse_study(text.encode())
    options = {"spread": {"k": 0.3}, "process_noise": {"x": 0.1}}
    assert found.system == tuple(
        ji.System("x' = -k*x; x(0) = a", [1, a], [a], duration, **options)
        for a in (5, 7)
        for duration in (2, 4)
    )
    assert found.times == ((1, 2), (0.5, 1, 1.5))
    assert [noise.dispersion for noise in found.noise] == [0.1, 0.2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": 6}, "either samples"),
        ({"times": None}, "either samples"),
        ({"times": [0.5, 0.2, 1]}, "0.2 follows 0.5"),
        ({"times": [1, 3]}, "past the system's duration"),
        ({"times": [[0, 1], 2]}, "at least 2 finite times"),
        ({"times": ["a", "b"]}, "real numbers"),
        ({"methods": {"name": "plug-in", "window": 3}}, "needs evenly spaced"),
        ({"methods": {"name": "refined", "first": "instrumental"}}, "needs evenly spaced"),
        ({"holder": ji.theory.Holder(constant=1)}, "cannot go with times"),
        ({"system": [ramp(), "pendulum"]}, "same parameters"),
        (
            {"system": ji.System("x' = a; x(1) += 2", [1], [0], 2, process_noise={"x": 1})},
            "process_noise needs a model of plain",
        ),
        ({"derived": {"slope": "2*slope"}}, "already in use"),
        ({"derived": {"time": "1/slop"}}, "Did you mean 'slope'"),
        ({"methods": {"name": "refined", "equation": "y' = a"}}, "none of the measured"),
        ({"methods": {"name": "refined", "equation": "x' = a*u(t)"}}, "input u"),
        ({"methods": {"name": "discover", "equation": "x' = a"}}, "its own equation"),
        ({"methods": {"name": "refined", "first": "fit"}}, "refine = true"),
        ({"methods": {"name": "fit", "by": "run"}}, "Unknown setting of fit"),
    ],
)
def test_what_cannot_work_is_refused_at_once(changes, message):
    with pytest.raises(ji.InputError, match=message):
        study(**{"system": ramp(), "times": EARLY} | changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": {"x": 0.1}}, "parameter in spread"),
        ({"spread": {"slope": -1}}, "not negative"),
        ({"process_noise": {"x'": 1}}, "state in process_noise"),
        ({"process_noise": 0.5}, "maps a state"),
    ],
)
def test_bad_levels_are_refused(options, message):
    with pytest.raises(ji.InputError, match=message):
        ramp(**options)
