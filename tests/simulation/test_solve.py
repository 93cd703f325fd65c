import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxident as ji


def test_the_papers_system_matches_scipy():
    system = ji.System.named("van-der-pol")
    times = system.times(200)

    def field(t, x):
        return [x[1], 40 * (1 - x[0] ** 2) * x[1] - 400 * x[0]]

    expected = solve_ivp(field, (0, 1), [1, 20], "DOP853", times, rtol=1e-12, atol=1e-12).y[0]
    np.testing.assert_allclose(system.solve(times).outputs[:, 0], expected, atol=1e-7)


def test_a_stiff_forced_system_matches_its_closed_form():
    rate = 1e6
    system = ji.System("x' = a*(x - u(t))", [-rate], [0], 3, inputs={"u": "sin(t)"}, stiff=True)
    t = system.times(20)
    expected = rate * (rate * np.sin(t) - np.cos(t)) / (rate**2 + 1)
    np.testing.assert_allclose(system.solve(t).outputs[:, 0], expected, atol=1e-6)


def test_a_diverging_lane_is_flagged_and_spares_the_others():
    model, times = ji.Model.parse("x' = a*x^2"), np.linspace(0, 2, 5)
    solved = jax.vmap(lambda a: ji.simulate(model, a, np.ones(1), times, max_steps=2000))(
        jnp.array([[-1.0], [1.0]])
    )
    assert solved.status.tolist() == [ji.Status.OK, ji.Status.DIVERGED]
    np.testing.assert_allclose(solved.outputs[0, :, 0], 1 / (1 + times), rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"b": 1}, [1], 1), "Unknown parameter 'b'"),
        (([1], [1, 2], 1), "one start value"),
        (([np.nan], [1], 1), "finite"),
        (([1], [1], -1), "duration"),
    ],
)
def test_a_bad_system_names_its_cause(arguments, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.System("x' = a*x", *arguments)


def step_response(t):
    """Of x'' = -4*x - 0.3*x' + 10*u, from rest."""
    t, w = np.maximum(t, 0), np.sqrt(4 - 0.15**2)
    return 2.5 * (1 - np.exp(-0.15 * t) * (np.cos(w * t) + 0.15 / w * np.sin(w * t)))


@pytest.mark.parametrize(
    ("forcing", "formula", "on", "off", "stiff"),
    [
        ("u(t)", "(sign(t-4) - sign(t-5))/2", 4, 5, False),
        ("u(t)", "(sign(t-4) - sign(t-5))/2", 4, 5, True),
        ("u(t)", "(1 + sign(t-2))/2", 2, 99, False),
        ("u(t - 1.5)", "(t > 4)*(t < 4.01)", 5.5, 5.51, False),
        ("(t >= 4)*(t < 5)", None, 4, 5, False),
    ],
)
def test_steps_and_pulses_wake_a_system_at_rest(forcing, formula, on, off, stiff):
    text, inputs = f"x'' = -4*x - 0.3*x' + b*{forcing}", formula and {"u": formula}
    system = ji.System(text, [10], [0, 0], 20, inputs=inputs, stiff=stiff)
    t = system.times(200)
    solved = system.solve(t)
    assert solved.status == ji.Status.OK
    expected = step_response(t - on) - step_response(t - off)
    np.testing.assert_allclose(solved.outputs[:, 0], expected, atol=1e-7)


def test_any_pulse_that_a_sample_shows_is_resolved_in_either_direction():
    def rates(p, x, u, t):
        return jnp.cos(t) * p[2] + jnp.exp(-(((t - p[0]) / p[1]) ** 2))

    model = ji.Model.from_functions(rates, "x", ["centre", "width", "wave"])
    random, t = np.random.default_rng(0), np.linspace(0, 10, 100_001)
    params = np.column_stack(
        [random.uniform(1, 9, 12), np.geomspace(1e-4, 0.1, 12), np.arange(12) % 2]
    )
    solve = jax.jit(lambda p, t: ji.simulate(model, p, np.zeros(1), t).outputs[-1, 0])
    for p in params:
        area = np.sqrt(np.pi) * p[1] + p[2] * np.sin(10)
        np.testing.assert_allclose([solve(p, t), -solve(p, t[::-1])], area, atol=1e-8)


def test_a_held_input_is_delayed_and_keeps_its_first_value_before_its_samples():
    model, t = ji.Model.parse("x' = u(t - L)"), np.linspace(0, 4, 9)
    inputs = ji.interpolate(jnp.array([0.0, 1, 2]), jnp.array([[1.0], [3], [0]]), "hold")
    end = jax.value_and_grad(
        lambda lag: ji.simulate(model, lag, np.zeros(1), t, inputs=inputs).outputs[-1, 0]
    )(jnp.array([0.7]))
    np.testing.assert_allclose([end[0], *end[1]], [1.7 + 3, 1], rtol=1e-9)


def test_observations_hidden_states_and_initial_conditions_match_the_closed_form():
    text = "g' = -ka*g; x' = ka*g - ke*x; c = x/V; g(0) = F*Dose(0); x(0) = 0"
    values = {"ka": 1.5, "ke": 0.2, "V": 30, "F": 0.8}
    system = ji.System(text, values, [80, 0], 12, inputs={"Dose": "100"}, measured=["c"])
    t = system.times(30)
    expected = 80 / 30 * 1.5 / 1.3 * (np.exp(-0.2 * t) - np.exp(-1.5 * t))
    np.testing.assert_allclose(system.solve(t).outputs, expected[:, None], rtol=1e-8)
    with pytest.raises(ji.InputError, match=r"start has g = 100, but .* g\(0\) = 80"):
        ji.System(text, values, [100, 0], 12, inputs={"Dose": "100"})
    with pytest.raises(ji.InputError, match="to measure: 'C'"):
        ji.System(text, values, [80, 0], 12, inputs={"Dose": "100"}, measured=["C"])
    with pytest.raises(ji.InputError, match="a System starts at t = 0"):
        ji.System("x' = a*x; x(1) = 2", [1], [2], 1)


@pytest.mark.parametrize("rate", ["-a/x", "a/(t - 1.01)"])
def test_the_shortest_steps_do_not_cross_a_singularity(rate):
    model = ji.Model.parse(f"x' = {rate}")
    solved = ji.simulate(model, np.ones(1), np.ones(1), np.linspace(0, 2, 5), max_steps=50_000)
    assert solved.status == ji.Status.DIVERGED
    assert np.isnan(solved.outputs[-1, 0])


def test_a_tank_runs_dry_from_a_condition_before_the_first_sample():
    model, t = ji.Model.parse("h' = -k*sqrt(h); h(-1) = h0"), np.linspace(0, 5, 11)
    solved = ji.simulate(model, np.array([1.0, 4]), np.full(1, np.nan), t)
    np.testing.assert_allclose(solved.outputs[:, 0], np.maximum(1.5 - t / 2, 0) ** 2, atol=1e-8)
