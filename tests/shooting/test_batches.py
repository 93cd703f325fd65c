"""`Refined` as a pure function: under vmap, grad, shard_map and export."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxident as ji
from jaxident import Refined, Status

TRIALS = 64


@pytest.fixture(scope="module")
def batch(oscillator):
    """Maps records and first guesses to estimates, with its usual arguments."""
    model = ji.Model.parse(oscillator.equation)
    method = Refined(oscillator.guess).tune(model, ji.Record(oscillator.times, oscillator.x))

    def trial(x, start, times):
        guessed = eqx.tree_at(lambda m: m.first.params, method, start)
        return dataclasses.replace(guessed.estimate(model, ji.Record(times, x)), states=None)

    records = oscillator.clean + 0.02 * np.random.default_rng(5).standard_normal((TRIALS, 1000))
    records[0] = oscillator.x
    starts = np.tile(oscillator.guess.params, (TRIALS, 1))
    times = np.tile(oscillator.times, (TRIALS, 1))
    assert method.settings()["shooting"] == "single"
    return jax.jit(jax.vmap(trial)), (records, starts, times)


def test_trials_reach_the_optimum_and_scatter_as_their_errors_say(oscillator, batch):
    found = batch[0](*batch[1])
    assert found.ok.all()
    stderr = oscillator.stderr[:3]
    assert (np.abs(found.params[0] - oscillator.best.x[:3]) < 0.03 * stderr).all()
    np.testing.assert_allclose(found.stderr[0], stderr, rtol=0.005)
    scores = (np.asarray(found.params) - oscillator.truth[:3]) / np.asarray(found.stderr)
    np.testing.assert_allclose(np.sqrt(np.mean(scores**2, axis=0)), 1, atol=0.25)


def test_a_good_first_estimate_skips_ahead_to_the_same_optimum(batch):
    run, (records, starts, times) = batch
    slow, quick = run(records, starts, times), run(records, 0 * starts + (3.8, 0.21, 1.05), times)
    assert quick.ok.all()
    assert slow.diagnostics["iterations"].min() > 2 > np.median(quick.diagnostics["iterations"])
    assert (np.abs(quick.params - slow.params) < 0.02 * slow.stderr).all()
    np.testing.assert_allclose(quick.stderr, slow.stderr, rtol=0.005)


def test_a_retry_recovers_from_a_start_that_diverges(oscillator, guess):
    model, record = ji.Model.parse(oscillator.equation), ji.Record(oscillator.times, oscillator.x)
    tuned = Refined(oscillator.guess).tune(model, record)
    found = dataclasses.replace(tuned, first=guess(4, 0.2, -50)).retry(model, record, None)
    assert found.ok
    assert (np.abs(found.params - oscillator.best.x[:3]) < 0.03 * oscillator.stderr[:3]).all()


def test_bad_trials_are_flagged_bounded_and_leave_the_others_alone(batch):
    run, arguments = batch
    records, starts, times = (each.copy() for each in arguments)
    starts[1:3] = (4, 0.2, -50), (60, 0.2, 1)
    records[3, 5], times[4] = np.nan, 2 * times[4]
    clean, found = run(*arguments), run(records, starts, times)
    expected = Status.DIVERGED, Status.NOT_CONVERGED, Status.NON_FINITE, Status.UNEVEN_TIMES
    assert tuple(found.status[1:5].tolist()) == expected
    np.testing.assert_array_equal(found.params[1:5], starts[1:5])
    np.testing.assert_array_equal(found.params[5:], clean.params[5:])
    assert found.diagnostics["iterations"].max() <= 42


def test_the_derivative_of_an_estimate_is_its_influence_function(oscillator, batch):
    run, (records, starts, times) = batch
    gradient = jax.grad(lambda x: run(x[None], starts[:1], times[:1]).params[0, 0])
    slope = jax.jit(gradient)(records[0])
    expected = np.linalg.pinv(oscillator.best.jac)[0]
    np.testing.assert_allclose(slope, expected, atol=0.01 * np.abs(expected).max())


def test_float32_inside_shard_map(batch):
    run, arguments = batch
    expected = run(*arguments)
    with jax.enable_x64(False):
        mesh = jax.make_mesh((1,), ("trials",), (AxisType.Auto,), devices=jax.devices()[:1])
        specs = {"in_specs": PartitionSpec("trials"), "out_specs": PartitionSpec("trials")}
        sharded = jax.shard_map(run, mesh=mesh, check_vma=False, **specs)
        found = jax.device_get(jax.jit(sharded)(*(each.astype(np.float32) for each in arguments)))
    assert found.params.dtype == np.float32
    assert found.ok.all()
    assert (np.abs(found.params - expected.params) < 0.1 * expected.stderr).all()
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=0.01)


def test_the_kernel_lowers_for_cuda_and_never_calls_the_host(batch):
    run, arguments = batch
    program = jax.export.export(jax.jit(lambda *a: run(*a).params), platforms=["cuda"])(*arguments)
    assert program.platforms == ("cuda",)
    assert "callback" not in program.mlir_module()


def test_cells_stay_short_when_forcing_is_faster_than_the_system(guess):
    times = np.linspace(0, 5, 4000)
    clean = np.exp(-times) + (np.sin(100 * times) - 100 * np.cos(100 * times)) * 50 / 10_001
    record = ji.Record(times, clean + 1e-3 * np.random.default_rng(0).standard_normal(4000))
    model = ji.Model.parse("x' = -a*x + b*sin(100*t)")
    tuned, pilot = Refined(guess(1.1, 45)).tune_and_estimate(model, record)
    found = tuned.estimate(model, record)
    assert found.ok
    assert (np.abs(found.params - pilot.params) < 0.1 * pilot.stderr).all()
    assert (np.abs(found.params - np.array([1, 50])) < 3 * pilot.stderr).all()


def test_under_vmap_each_record_finds_its_own_optimum_and_a_blank_is_not_ok():
    random, t = np.random.default_rng(0), np.linspace(0, 48, 49)
    lags, sizes = np.linspace(2, 22, 24), np.geomspace(2, 0.2, 24)[random.permutation(24), None]
    x = sizes * (0.02 / sizes) ** np.exp(-0.3 * np.maximum(t - lags[:, None], 0))
    x = random.normal(np.vstack([x, np.zeros((8, len(t)))]), 0.005)
    model = ji.Model.parse("x' = (t > lag)*mu*x*log(K/x); x(0) = 0.02")
    method = Refined().tune(model, ji.Record(t, x[12]))
    found = jax.jit(jax.vmap(lambda row: method.estimate(model, ji.Record(t, row))))(x)
    assert found.ok.tolist() == [True] * 24 + [False] * 8
    assert (abs(found.params[:24, 0] - lags) < 4 * found.stderr[:24, 0]).all()
