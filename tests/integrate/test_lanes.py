"""The lane solver against closed forms."""

import jax
import numpy as np
import pytest

import jaxident as ji
from jaxident.integrate.accuracy import calibrate
from jaxident.integrate.forcing import tabulate
from jaxident.integrate.march import Schedule, Solver, march


def schedule(times, inputs=None, kind="hold"):
    inputs = np.zeros((len(times), 0)) if inputs is None else inputs[:, None]
    forcing = tabulate(times, inputs, np.arange(len(times)) == 0, kind)
    return Schedule(times[None], np.array([True]), forcing.spans, forcing.pieces)


def solver(model, tolerance=1e-10, stiff=False):
    return Solver(tolerance, 1e5, np.zeros(len(model.states)), np.zeros(0), stiff)


@pytest.mark.parametrize(("stiff", "order"), [(False, 5), (True, 4)])
def test_steppers_and_their_sensitivities_have_their_order(stiff, order):
    model = ji.Model.parse("x' = a*x^2*cos(t)")

    def errors(step):
        t = np.array([0.3, 0.3 + step])
        found = march(
            model, solver(model, 1e9, stiff), schedule(t), np.ones((1, 1)), np.full((1, 1), 0.6)
        )
        x = 1 / (1 / 0.6 - (gain := np.diff(np.sin(t))[0]))
        return np.abs(found.outputs[0, :, 0, 0] - [x, (x / 0.6) ** 2, gain * x**2])

    assert np.log2(errors(0.04) / errors(0.02)).min() == pytest.approx(order + 1, abs=0.4)


def test_a_held_and_delayed_input_has_the_exact_response_and_slope():
    model, t = ji.Model.parse("x' = -x + u(t - L)"), np.linspace(0, 6, 301)
    for delay in (0.513, 0.5):  # the second puts every step on a sample
        inputs = schedule(t, 1.0 * (np.arange(301) >= 100))
        found = march(model, solver(model), inputs, np.array([[delay]]), np.zeros((1, 1)))
        since = t[1:] - 2 - delay
        np.testing.assert_allclose(
            found.outputs[0, 0, 0], (since > 0) * -np.expm1(-since), atol=1e-8
        )
        slope, clear = found.outputs[0, -1, 0], np.abs(since) > 1e-6
        np.testing.assert_allclose(slope[clear], -((since > 0) * np.exp(-since))[clear], atol=1e-8)


@pytest.mark.parametrize(
    "forcing", ["(4 <= t < 4.05)/0.05", "exp(-((t - 4)/0.05)^2)/0.05/sqrt(pi)"]
)
def test_a_pulse_that_the_samples_resolve_is_not_stepped_over(forcing):
    model, t = ji.Model.parse(f"x' = a*{forcing}"), np.linspace(0, 10, 307)
    run = lambda solver: march(model, solver, schedule(t), np.full((1, 1), 2.0), np.zeros((1, 1)))  # noqa: E731
    assert calibrate(model, run, 1e-9)[1].outputs[0, 0, 0, -1] == pytest.approx(2, rel=1e-6)


def test_a_stiff_system_gets_the_stiff_stepper_and_a_long_one_does_not():
    model, t = ji.Model.parse("x' = a*(cos(t) - x)"), np.linspace(0, 5, 50)
    for rate in (1.0, 1e7):
        run = lambda s, rate=rate: march(model, s, schedule(t), np.array([[rate]]), np.ones((1, 1)))  # noqa: E731
        chosen, path = calibrate(model, run)
        exact = (rate**2 * np.cos(t) + rate * np.sin(t) + np.exp(-rate * t)) / (1 + rate**2)
        assert chosen.stiff == (rate > 1)
        np.testing.assert_allclose(path.outputs[0, 0, 0], exact[1:], atol=1e-5)


def test_a_traced_batch_with_inputs_of_its_own_equals_the_host():
    model, t = ji.Model.parse("x' = -x + u(t - L)"), np.linspace(0, 6, 40)
    inputs, delays = np.random.default_rng(0).normal(size=(3, 40)), np.array([0.1, 0.9, 1.7])

    def run(u, delay):
        return march(
            model, solver(model), schedule(t, u, "cubic"), delay[None, None], np.ones((1, 1))
        ).outputs

    expected = [run(u, delay) for u, delay in zip(inputs, delays, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(inputs, delays), expected, atol=1e-9)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    "pulse", ["(2.3 < t < 2.301)", "(sign(t - 2.3) + sign(4.602 - 2*t))/2", "(0 < t - 2.3 < 0.001)"]
)
def test_a_pulse_between_samples_is_not_stepped_over(pulse, stiff):
    model, t = ji.Model.parse(f"x' = -x + b*{pulse}"), np.arange(5.0)
    found = march(model, solver(model, stiff=stiff), schedule(t), np.ones((1, 1)), np.zeros((1, 1)))
    exact = np.expm1(0.001) * np.exp(2.3 - t[1:]) * (t[1:] > 2.3)
    np.testing.assert_allclose(found.outputs[0, [0, 2], 0], [exact, exact], rtol=1e-6)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("second_is_fresh", [True, False])
def test_every_derivative_is_right_though_few_are_integrated(stiff, second_is_fresh):
    text = "x' = -k*x; y' = x; x(0) = 2*k; y(0) = 0; z = gain*x + y + level"
    model, t = ji.Model.parse(text, measured="z"), np.linspace(0, 2, 5)
    k, gain, x0, y0 = 0.7, 3.0, 1.5, 0.4
    one = schedule(t)
    both = one._replace(times=np.stack([t, t]), fresh=np.array([True, second_is_fresh]))
    params, starts = np.tile([k, gain, 5.0], (2, 1)), np.tile([x0, y0], (2, 1))
    found = march(model, solver(model, stiff=stiff), both, params, starts).outputs[:, :, 0]

    t, decay = t[1:], np.exp(-k * t[1:])
    shape = gain * decay + (1 - decay) / k
    slope = -gain * t * decay + t * decay / k - (1 - decay) / k**2
    opened = [2 * k * shape + 5, 0 * t, 0 * t, 2 * shape + 2 * k * slope, 2 * k * decay, t**0]
    joined = [x0 * shape + y0 + 5, shape, t**0, x0 * slope, x0 * decay, t**0]
    np.testing.assert_allclose(found, [opened, opened if second_is_fresh else joined], atol=1e-7)


@pytest.mark.parametrize(("before", "rests"), [("1", [1, 1, 1]), ("u(0)", [2, 5, 2])])
def test_records_share_a_steady_state_only_if_nothing_sets_them_apart(before, rests):
    model = ji.Model.parse(f"x' = (t < 0)*{before} + (t >= 0)*u(0) - k*x; x(-inf) = 0")
    t, u, k = np.linspace(0, 2, 4), np.array([2.0, 5.0, 2.0]), np.array([[0.5], [0.5], [0.8]])
    forcing = tabulate(np.tile(t, 3), np.repeat(u, 4)[:, None], np.arange(12) % 4 == 0, "hold")
    lanes = Schedule(np.tile(t, (3, 1)), np.ones(3, bool), forcing.spans, forcing.pieces)
    found = march(model, solver(model, 1e-8), lanes, k, np.zeros((3, 1))).outputs[:, 0, 0]
    expected = (u[:, None] + (rests - u)[:, None] * np.exp(-k * t[1:])) / k
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_cascade_that_starts_empty_comes_to_rest():
    rates = [f"x{i}' = {f'x{i - 1}^2' if i else 'a'} - x{i}; x{i}(-inf) = 0" for i in range(5)]
    model = ji.Model.parse("; ".join(rates), measured="x4")
    found = march(
        model, solver(model, 1e-6), schedule(np.arange(2.0)), np.full((1, 1), 1.1), np.zeros((1, 5))
    )
    np.testing.assert_allclose(found.outputs[0, [0, -1], 0, 0], [1.1**16, 16 * 1.1**15], 1e-6)


def test_a_rough_pass_that_blows_up_does_not_set_the_sizes():
    model, t = ji.Model.parse("x' = a*((x > -1) - x)"), np.linspace(0, 400, 30)
    run = lambda s: march(model, s, schedule(t), np.full((1, 1), 30.0), np.zeros((1, 1)))  # noqa: E731
    chosen, path = calibrate(model, run)
    assert chosen.sizes.max() < 2
    np.testing.assert_allclose(path.outputs[0, 0, 0], 1, 1e-5)
