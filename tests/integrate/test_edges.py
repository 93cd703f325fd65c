"""Pulses that conditions of time make, in both solvers, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.integrate.forcing import tabulate
from jaxident.integrate.march import Schedule, Solver, march
from jaxident.language.bounds import bounds
from jaxident.language.expression import TIME, evaluate
from jaxident.language.formula import Formula

TIMES = np.array([0.0, 1, 7, 20])


def lanes(model, params, times=TIMES, inputs=None, stiff=False):
    """From rest: the first output and its derivatives along the parameters."""
    inputs = np.zeros((len(times), 0)) if inputs is None else inputs[:, None]
    forcing = tabulate(times, inputs, np.arange(len(times)) == 0, "hold")
    schedule = Schedule(times[None], np.array([True]), forcing.spans, forcing.pieces)
    solver = Solver(1e-10, 1e5, np.zeros(1), np.zeros(model.jumps.rounded), stiff)
    found = march(model, solver, schedule, np.array([params], float), np.zeros((1, 1))).outputs
    return found[0, 0, 0], found[0, 2:, 0].T


@jax.jit
def response(on, off, t=TIMES[1:]):
    """Of x' = -x/10 + pulses."""
    since = t[None, :, None] - jax.numpy.stack([on, off]).reshape(2, 1, -1)
    decays = jax.numpy.exp(-since.clip(0) / 10)
    return 10 * (decays[1] - decays[0]).sum(axis=1)


def once(p):
    return response(p[0] - p[1], p[0] + p[1])


def repeated(p):
    return response(p[0] - p[1] + 6 * np.arange(4), p[0] + p[1] + 6 * np.arange(4))


PULSES = {
    "abs(t - T) < w": once,
    "t^2 - 2*T*t + T^2 < w^2": once,
    "(1 + sign(min(T + w - t, t - T + w)))/2": once,
    "cos(2*pi*(t - T)/6) > cos(2*pi*w/6)": repeated,
    "mod(t - T + w, 6) < 2*w": repeated,
    "interp(t - T, [-1, 0, 1], [0, 1, 0]) > 1 - w": once,
}


@pytest.mark.parametrize("pulse", PULSES)
def test_lanes_find_a_short_pulse_with_exact_sensitivities(pulse):
    model, params = ji.Model.parse(f"x' = -x/10 + on; on = {pulse}"), np.array([4.3, 1e-3])
    assert model.jumps.timed
    values, slopes = lanes(model, params)
    np.testing.assert_allclose(values, PULSES[pulse](params), rtol=1e-6)
    np.testing.assert_allclose(slopes, jax.jacfwd(PULSES[pulse])(params), rtol=1e-6, atol=1e-7)


@given(st.integers(1, 40), st.integers(1, 8))
def test_edges_may_fall_on_samples(middle, half):
    model = ji.Model.parse("x' = -x/10 + on; on = abs(t - T) < w")
    params, t = np.array([middle + half, half]) / 2, np.arange(100.0) / 2
    values, slopes = lanes(model, params, t)
    np.testing.assert_allclose(values, response(middle / 2, middle / 2 + half, t[1:]), atol=1e-8)
    exact = jax.jacfwd(lambda p: response(p[0] - p[1], p[0] + p[1], t[-1:]))(params)
    np.testing.assert_allclose(slopes[-1:], exact, atol=1e-8)


def test_rounding_at_an_edge_does_not_stall_a_lane():
    model, t = ji.Model.parse("x' = -x/10 + (mod(t - T + w, P) < 2*w)"), np.linspace(0.3, 40, 80)
    for period in np.random.default_rng(0).uniform(3, 9, 40):
        on = 1 + period * np.arange(14)
        np.testing.assert_allclose(
            lanes(model, [1.25, 0.25, period], t)[0], response(on, on + 0.5, t[1:]), atol=1e-8
        )


def test_a_triangle_of_kinks_is_not_stepped_over():
    model = ji.Model.parse("x' = a*max(0, 1 - abs(t - 12)/0.01)")
    np.testing.assert_allclose(lanes(model, [3], stiff=True)[0], [0, 0, 0.03], atol=1e-10)


def test_a_fixed_switch_does_not_move_with_a_delay():
    model = ji.Model.parse("x' = u(t - L) + 5*(t < 6)")
    slopes = lanes(model, [0.5], inputs=np.array([0.0, 2, 2, 2]))[1]
    np.testing.assert_allclose(slopes[:, 0], [0, -2, -2], atol=1e-9)


def test_simulate_finds_the_pulses_and_their_derivatives():
    model = ji.Model.parse("x' = -x/10 + (cos(2*pi*(t - T)/6) > cos(2*pi*w/6))")
    params = np.array([4.3, 1e-4])

    def run(p):
        values = ji.simulate(model, p, [0.0], TIMES, forward_mode=True).outputs[1:, 0]
        return values, values

    slopes, values = jax.jit(jax.jacfwd(run, has_aux=True))(params)
    np.testing.assert_allclose(values, repeated(params), rtol=1e-6)
    np.testing.assert_allclose(slopes, jax.jacfwd(repeated)(params), rtol=1e-4)


@pytest.mark.parametrize("pulse", ["abs(t - 4.3) < 1e-5", "4.29999 < t < 4.30001"])
def test_simulate_finds_a_pulse_in_either_direction(pulse):
    model = ji.Model.parse(f"x' = a*({pulse})")
    run = jax.jit(lambda t: ji.simulate(model, [1.0], [0.0], t).outputs[-1, 0])
    assert run(TIMES) == pytest.approx(2e-5, rel=1e-6)
    assert run(TIMES[::-1]) == pytest.approx(-2e-5, rel=1e-6)


FORMULAS = st.recursive(
    st.sampled_from(["t", "(t - 1)", "(0.3 - 2*t)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}^{}".format, inner.map("({})".format), st.sampled_from([2, 3, -1, -2, 1.5])),
        st.builds("atan2({}, {})".format, inner, inner),
        st.builds(
            "{}({})".format,
            st.sampled_from(["sin", "cos", "tan", "exp", "log", "sqrt", "cosh", "acos", "gamma"]),
            inner,
        ),
    ),
    max_leaves=4,
)


@given(FORMULAS, st.floats(-4, 4), st.floats(1e-3, 5))
@np.errstate(all="ignore")
def test_bounds_hold_every_value(text, start, length):
    node, t = Formula.parse(text, ["t"]).expression, np.linspace(start, start + length, 500)
    (low, high), values = bounds([node], {}, (t[0], t[-1]))[0], evaluate(node, {TIME: t})
    slack = 1e-9 * (1 + np.abs(values))
    assert not ((values < low - slack) | (values > high + slack)).any()
