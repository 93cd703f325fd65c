"""The first-moment theorem and its moment lemmas, against simulation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxident import InputError, Record, System, theory
from jaxident.estimators.filtered.plug_in import PlugIn
from jaxident.filters import paper_kernels
from jaxident.simulation.noise import Noise
from jaxident.theory import Holder


class Case(NamedTuple):
    """A system with its solution and terms written out, so that a simulation shares no code."""

    system: System
    holder: Holder
    # (t, degree) to that derivative of each output, on the last axis.
    solution: Callable
    # (derivatives[..., output, degree], u) to the feature matrix and the known terms.
    terms: Callable


def sine(t, d):
    return np.sin(t + d * np.pi / 2)[..., None]


CASES = {
    "second order": Case(
        System("x'' = a*x + b*x'", [-1, 0], [0, 1], 6),
        Holder(1),
        sine,
        lambda x, u: (x[..., :2], 0),
    ),
    "square root": Case(
        System("x' = a*sqrt(abs(x))", [2], [1], 2),
        Holder(1, exponent=0.5),
        lambda t, d: (2 * (1 + t) if d else (1 + t) ** 2)[..., None],
        lambda x, u: (np.sqrt(np.abs(x[..., :1])), 0),
    ),
    "input and known term": Case(
        System("x' = a*u(t) - x", [2**0.5], [0], 6, inputs={"u": "sin(t + pi/4)"}),
        Holder(1),
        sine,
        lambda x, u: (u[..., None, None] + 0 * x[..., :1], -x[..., 0]),
    ),
    "two outputs": Case(
        System("x' = a*y; y' = b*x", [1, -1], [0, 1], 6),
        Holder(1),
        lambda t, d: np.concatenate([sine(t, d), sine(t, d + 1)], axis=-1),
        lambda x, u: (x[..., ::-1, :1] * np.eye(2), 0),
    ),
}
SAMPLES = 2000


def regression(case, derivatives, forcing):
    features, known = case.terms(derivatives, forcing)
    targets = (derivatives[..., -1] - known).reshape(*derivatives.shape[:-3], -1)
    return features.reshape(*targets.shape, -1), targets


def simulate(case, records, window, stride, weight, ridge):
    """Each record's estimate, and the norms of v, the features' error and S."""
    system, order = case.system, case.system.model.orders[0]
    times, step = system.times(SAMPLES), system.duration / SAMPLES
    kernels = paper_kernels(window, order, weight) / step ** np.arange(order + 1)[:, None]
    index = np.arange(0, SAMPLES - window + 1, stride)[:, None] + np.arange(window)
    starts = times[index[:, 0]] - step
    exact = np.stack([case.solution(starts, d) for d in range(order + 1)], axis=-1)
    features, targets = regression(case, exact, np.sin(starts + np.pi / 4))
    filtered = records[:, index].swapaxes(2, 3) @ kernels.T
    noisy, noisy_targets = regression(case, filtered, np.sin(times + np.pi / 4)[index] @ kernels[0])

    count = len(system.params)
    top = np.broadcast_to(ridge * np.eye(count), (len(records), count, count))
    inverse = np.linalg.pinv(np.concatenate([top, noisy], axis=1))
    change = inverse - np.linalg.pinv(np.vstack([0 * top[0], features]))
    return (
        np.einsum("tpr,tr->tp", inverse[..., count:], noisy_targets),
        np.linalg.norm(noisy_targets - targets, axis=1),
        np.linalg.norm(noisy - features, 2, axis=(1, 2)),
        np.linalg.norm(change, 2, axis=(1, 2)),
    )


def draw(case, deviation, trials):
    truth = case.solution(case.system.times(SAMPLES), 0)
    return (
        truth
        + deviation * np.random.default_rng(0).standard_t(5, (trials, *truth.shape)) * 0.6**0.5
    )


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=12)
@given(
    window=st.integers(20, 200),
    overlap=st.integers(1, 3),
    tilt=st.floats(-2, 2),
    ridge=st.floats(0.01, 1),
    deviation=st.sampled_from([0, 1e-4, 1e-2, 1]),
)
def test_every_moment_and_the_theorem_hold(name, window, overlap, tilt, ridge, deviation):
    case = CASES[name]
    options = {"window": window, "stride": window // overlap, "ridge": ridge}
    options["weight"] = lambda s: np.exp(tilt * s)
    result = theory.first_moment_bound(case.system, SAMPLES, deviation, case.holder, **options)
    estimates, v, delta, s = simulate(case, draw(case, deviation, 150), **options)
    power = 2 / case.holder.exponent
    assert result.failed == {}
    # The bound on v is attained where noise dominates, so it is allowed Monte-Carlo error.
    assert np.mean(v**2) ** 0.5 <= 1.06 * result.moments["targets"]
    assert np.mean(delta**power) ** (1 / power) <= result.moments["features"]
    assert s.mean() <= result.moments["inverse_mean"]
    assert np.mean(s**power) ** (1 / power) <= result.moments["inverse_high"]
    assert np.linalg.norm(estimates - case.system.params, axis=1).mean() <= result.bound


@pytest.mark.parametrize("name", ["square root", "input and known term"])
def test_the_simulation_is_the_plug_in_estimator(name):
    case, options = CASES[name], {"window": 90, "stride": 40, "ridge": 0.5, "weight": np.exp}
    times, records = case.system.times(SAMPLES), draw(case, 0.1, 1)
    record = Record(times, records[0], case.system.input_at(times))
    found = jax.jit(lambda record: PlugIn(**options).estimate(case.system.model, record))(record)
    np.testing.assert_allclose(found.params, simulate(case, records, **options)[0][0], rtol=1e-9)


def test_an_averaged_input_and_a_known_term_add_their_errors():
    case, window = CASES["input and known term"], 100
    result = theory.first_moment_bound(case.system, SAMPLES, 0, Holder(1), window=window, ridge=1)
    errors = theory.derivative_bounds(case.system, SAMPLES, 0, window=window)
    # The feature is the input alone, so all of its error comes from averaging.
    _, _, averaging, _ = simulate(case, draw(case, 0, 1), window, window, None, 1)
    from_states = errors.total**0.5
    assert result.moments["features"] == pytest.approx(from_states + averaging[0])
    assert result.moments["targets"] == pytest.approx(from_states + errors.mse[:, 1].sum() ** 0.5)


def test_terms_are_the_papers_with_the_lemmas_powers_of_the_constant():
    case, (n, window, lam, c, alpha) = CASES["square root"], (SAMPLES, 100, 0.7, 1.5, 0.5)
    result = theory.first_moment_bound(
        case.system, n, 0.1, Holder(c, alpha), window=window, ridge=lam
    )
    errors = theory.derivative_bounds(case.system, n, 0.1, window=window)
    rows, rate = n // window, n ** (1 / 5)
    eps, eps_m = (total / rows * rate**2 for total in (errors.total, errors.mse[:, 1].sum()))
    sigma = np.sqrt(np.mean((1 + errors.times) ** 2))
    u, root, p = 2 * sigma, rows**0.5, 2 / alpha
    bracket = 2 * np.log(sigma * root / lam) / sigma**3 + root / (lam * sigma**2)
    high = c**p * eps * rows ** (1 / alpha) / (sigma**p * rate**2 * lam**p) + 1 / sigma**p
    assert result.terms == pytest.approx(
        {
            "targets": eps_m**0.5 / (sigma * rate),
            "head": 4 * u * lam / (sigma**2 * root),
            "body": 6 * c**2 * u * eps**alpha / rate ** (2 * alpha) * bracket,
            "tail": 4 * c**p * u * eps * root / (lam * sigma**p * rate**2),
            "cross": 2 ** (2 - alpha / 2) * eps_m**0.5 / rate * high ** (alpha / 2),
        }
    )
    prescribed = theory.ridge_schedule(case.system, n, 0.1, Holder(c, alpha), window=window)
    assert prescribed == pytest.approx(root * c * eps ** (alpha / 2) / rate**alpha)


@pytest.mark.parametrize("name", ["second order", "square root", "input and known term"])
def test_under_the_schedules_the_bound_falls_at_least_at_the_proved_rate(name):
    system, holder, *_ = CASES[name]
    small, large = (theory.first_moment_bound(system, n, 1e-4, holder) for n in (20_000, 200_000))
    rate = theory.proved_rate(system.model.orders[0], holder.exponent)
    assert np.log10(large.terms["head"] / small.terms["head"]) == pytest.approx(rate, abs=0.01)
    assert rate - 0.05 < np.log10(large.bound / small.bound) < rate + 0.01
    assert f"Mean error <= {large.bound:.4g}" in str(large)


def test_the_papers_example_has_no_guarantee():
    holder = Holder(region=[(-2.2, 2.2), (-70, 70)])
    result = theory.first_moment_bound("van-der-pol", 10_000, Noise(variance=1e-4), holder)
    assert set(result.failed) == {"ridge", "region"}
    assert 40 <= result.window <= 50
    assert result.ridge > 1e5 * result.sigma_min
    assert (result.bound, result.terms, result.moments) == (None, {}, {})
    assert str(result).startswith("No guarantee")


CUBIC = System("x' = a*x^3", [-1], [1], 1)


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({}, set()),
        ({"noise": Noise("atomic", offset=0.1), "holder": Holder(region=[(-1, 2.3)])}, set()),
        ({"noise": Noise("atomic", offset=0.1)}, {"region"}),
        ({"noise": Noise("uniform", deviation=0.3)}, {"region"}),
        ({"noise": Noise(deviation=0.01)}, {"region"}),
        ({"noise": Noise(lambda key, t, y: 0 * y)}, {"noise"}),
        ({"noise": np.inf}, {"noise"}),
        ({"holder": None}, {"holder"}),
        ({"holder": Holder(1e12)}, {"holder"}),
        ({"holder": Holder(6, region=[(0, 1.5)])}, {"holder"}),
        ({"ridge": 0}, {"ridge"}),
        ({"ridge": 100}, {"ridge"}),
        ({"system": System("x' = a*x + b*2*x", [-1, 0], [1], 1)}, {"rank"}),
        ({"system": System("x' = a*x^3", [1], [1], 1)}, {"smoothness"}),
    ],
)
def test_each_failed_hypothesis_is_named(changes, failed):
    arguments = {"system": CUBIC, "samples": 1000, "noise": Noise("uniform", deviation=0.01)}
    arguments |= {"holder": Holder(region=[(0, 1.5)]), "window": 50, "ridge": 0.1}
    result = theory.first_moment_bound(**arguments | changes)
    assert set(result.failed) == failed
    assert (result.bound is None) == bool(failed)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="must be a Holder"):
        theory.first_moment_bound(CUBIC, 100, 0.1, 1.0)
    with pytest.raises(InputError, match="must be a Holder"):
        theory.ridge_schedule(CUBIC, 100, 0.1, None)
    with pytest.raises(InputError, match="ridge must be a finite number"):
        theory.first_moment_bound(CUBIC, 100, 0.1, Holder(1), ridge=-1)
