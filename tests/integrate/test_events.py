"""Jumps of a state, steady states and `change`, in both solvers, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxident as ji
from jaxident.integrate.forcing import tabulate
from jaxident.integrate.march import Schedule, Solver, march
from jaxident.integrate.steady import at_rest

DOSED = ji.Model.parse("x' = -k*x; x(0) = 0; x += F*D(t - L); x(T) += -0.5*x; x(0) += 1")
RESTING = ji.Model.parse(
    "a' = -k*(1 + (t >= 0))*a + r*b; a' + b' = 0;"
    "a(-inf) = A; b(-inf) = 0; b(0) = 2*b; y = a(inf) + change(b)",
    measured=["a", "y"],
)


def lanes(model, params, times, inputs=None, start=None, first=0, tolerance=1e-9):
    """The outputs at `times[first + 1:]`, and their derivatives along the parameters."""
    inputs = np.zeros((len(times), 0)) if inputs is None else inputs[:, None]
    forcing, states = (
        tabulate(times, inputs, np.arange(len(times)) == 0, "cubic"),
        len(model.states),
    )
    schedule = Schedule(times[None, first:], np.array([not first]), forcing.spans, forcing.pieces)
    solver = Solver(tolerance, 1e5, np.zeros(states), np.full(model.jumps.rounded, 1e-5))
    start = np.zeros((1, states)) if start is None else np.reshape(start, (1, -1))
    found = march(model, solver, schedule, params[None], start).outputs[0]
    return found[0].T, found[1 + states :].T


@jax.jit
def dosed(params, times, doses):
    k, F, L, T = params
    given, t = jnp.append(times + L, 0)[None], times[1:, None]
    left = jnp.append(F * doses, 1)[None] * jnp.exp(-k * (t - given)) * (t >= given)
    return (left * jnp.where((given < T) & (t >= T), 0.5, 1)).sum(axis=1, keepdims=True)


@jax.jit
def resting(params, times):
    k, r, total = params
    a, b = total * r / (k + r), 2 * total * k / (k + r)
    limit = (a + b) * r / (2 * k + r)
    curve = limit + (a - limit) * jnp.exp(-(2 * k + r) * times)
    return jnp.stack([curve[1:], limit - jnp.diff(curve)], axis=1)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.25, 0.37, 2]), st.integers(1, 98))
def test_doses_have_exact_sensitivities_however_a_record_is_cut(seed, lag, cut):
    random, times = np.random.default_rng(seed), np.arange(100) / 4
    doses, params = (
        random.uniform(1, 2, 100) * (random.random(100) < 0.2),
        np.array([0.3, 2, lag, 7.1]),
    )
    exact = dosed(params, times, doses)
    values, slopes = lanes(DOSED, params, times, doses)
    np.testing.assert_allclose(values, exact, rtol=1e-7)
    np.testing.assert_allclose(slopes, jax.jacfwd(dosed)(params, times, doses), atol=1e-6)
    rest = lanes(DOSED, params, times, doses, values[cut - 1], cut)[0]
    np.testing.assert_allclose(rest, exact[cut:], rtol=1e-7)


def test_a_traced_batch_has_doses_of_its_own_and_lowers_for_cuda():
    times, params = np.arange(6.0), np.array([[0.3, 2, 0.4, 3.5], [0.1, 1, 0, 1.5]])
    doses = np.array([[1, 0, 0, 2, 0, 0], [0, 3, 0, 0, 0, 1.0]])
    run = jax.jit(jax.vmap(lambda p, d: lanes(DOSED, p, times, d)[0]))
    exact = [dosed(p, times, d) for p, d in zip(params, doses, strict=True)]
    np.testing.assert_allclose(run(params, doses), exact, rtol=1e-7)
    every = ji.Model.parse(
        "x' = (mod(t, P) < 1)/gamma(P) - interp(x, [0, 1, 2], [0, 1, 3]); x(-inf) = 0;"
        "x += D(t); y = change(x) + x(inf)",
        measured="y",
    )
    run = jax.jit(jax.vmap(lambda p, d: lanes(every, p[:1], times, d)))
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(params, doses).mlir_module()


def test_simulate_takes_doses_and_has_their_derivatives():
    times, params = np.arange(40) / 4, np.array([0.3, 2, 0.5, 7.1])
    doses = np.where(np.arange(40) % 7 == 0, 1.5, np.nan)
    inputs = ji.interpolate(times, doses[:, None], "hold")

    def run(p):
        found = ji.simulate(DOSED, p, [0.0], times, inputs=inputs, forward_mode=True).outputs
        return found[1:], found

    slopes, values = jax.jit(jax.jacfwd(run, has_aux=True))(params)
    assert values[0, 0] == 1
    np.testing.assert_allclose(values[1:], dosed(params, times, np.nan_to_num(doses)), rtol=1e-8)
    np.testing.assert_allclose(
        slopes, jax.jacfwd(dosed)(params, times, np.nan_to_num(doses)), atol=1e-7
    )
    with pytest.raises(ji.InputError, match=r"column of doses.*x\(12\) \+="):
        ji.System(DOSED, params, [0], 10, inputs={"D": "1"})


def test_jumps_at_one_time_see_the_values_before_any_of_them():
    text = "x' = 0; y' = 0; x(0) = 1; y(0) = a; x(T) += y - x; y(T) += (x - y)*(t >= T)"
    text += "; T = 0.1 + 0.2"
    values = lanes(ji.Model.parse(text), np.array([5.0]), np.array([0, 0.2, 0.3]))[0]
    np.testing.assert_allclose(values, [[1, 5], [5, 1]])


@given(st.floats(-4, 4), st.floats(-4, 4))
def test_a_steady_state_keeps_its_total_at_any_rates(log_k, log_r):
    params = np.array([10**log_k, 10**log_r, 3])
    times = np.arange(6) / 3 / (params[0] + params[1])
    values, slopes = lanes(RESTING, params, times, tolerance=1e-8)
    np.testing.assert_allclose(values, resting(params, times), rtol=1e-6, atol=1e-9)
    exact = jax.jacfwd(resting)(params, times)
    np.testing.assert_allclose(slopes * params, np.asarray(exact) * params, rtol=1e-5, atol=1e-8)


def test_simulate_starts_at_rest_and_takes_changes():
    params, times = np.array([0.4, 0.7, 3]), np.array([0, 0.5, 0.5, 2])

    values = jax.jit(lambda p: ji.simulate(RESTING, p, [0.0, 0], times[1:]).outputs)(params)
    np.testing.assert_allclose(values, resting(params, np.unique(times))[np.array([0, 0, 1])], 1e-7)


def test_a_steady_state_has_derivatives_in_reverse_mode():
    def rest(k):
        return at_rest(lambda k, x: k[0] - k[1] * x**2, k, jnp.ones(1), 1e-8)[0]

    np.testing.assert_allclose(jax.jit(jax.grad(rest))(np.array([4.0, 1])), [0.25, -1], rtol=1e-7)


def test_the_rest_is_the_one_reached_and_there_may_be_none():
    model = ji.Model.parse("x'' = a*x - b*x^3 - c*x' + u(t); x(-inf) = x0")
    times, inputs = np.array([0, 1e-9]), np.array([0.1, 5])

    def rest(*params):
        return lanes(model, np.array(params, float), times, inputs, tolerance=1e-4)[0][0, 0]

    def field(_, y):
        return y[1], y[0] - y[0] ** 3 - 0.3 * y[1] + 0.1

    for first in (0.5, 2, 3):
        reached = solve_ivp(field, (0, 200), [first, 0], rtol=1e-10, atol=1e-12).y[0, -1]
        assert rest(1, 1, 0.3, first) == pytest.approx(reached, abs=1e-7)
    assert np.isnan([rest(1, 0, 1, 1), rest(0, 0, 1, 1)]).all()  # growth, and a steady drift


def test_the_remainder_of_a_state_has_the_slope_of_its_jumps():
    model = ji.Model.parse("x' = 1 + a*mod(x, 1); x(0) = 0.25")

    def exact(a):
        since = 2 + jnp.log1p(a / 4) / a - 3 * jnp.log1p(a) / a
        return 3 + jnp.expm1(a * since) / a

    values, slopes = lanes(model, np.ones(1), np.array([0, 2.0]), tolerance=1e-11)
    np.testing.assert_allclose(
        [values[0, 0], slopes[0, 0, 0]], jax.value_and_grad(exact)(1.0), 1e-4
    )


def test_a_year_of_hourly_infusions_is_followed_and_far_more_is_refused():
    model = ji.Model.parse("x' = a*(mod(t, 1) < 0.25)")
    np.testing.assert_allclose(lanes(model, np.ones(1), np.array([0, 8760.0]))[0], 2190)
    with pytest.raises(ji.InputError, match=r'"x\' = a\*\(mod.*limit is 200,000'):
        ji.fit(model, {"t": np.arange(9) * 1e6, "x": np.arange(9.0)})
