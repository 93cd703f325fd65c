"""The Cramér–Rao bound, against closed forms and differences of independent solutions."""

import decimal

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from jaxident import FitError, InputError, Model, System, theory
from jaxident.simulation.noise import Noise

DECAY = System("x' = a*x", [-1], [2], 3)
LORENZ = System.named("lorenz")


def floor(*arguments, **options):
    return np.sqrt(np.diag(theory.cramer_rao(*arguments, **options)))


def jacobian(outputs, point, step=1e-6):
    """Central differences of `outputs` at `point`, a column for each unknown."""
    moves = step * np.diag(np.where(point, np.abs(point), 1))
    return np.column_stack(
        [
            (outputs(point + move) - outputs(point - move)).ravel() / (2 * move.sum())
            for move in moves
        ]
    )


def floor_from(whitened, count):
    return np.linalg.norm(np.linalg.pinv(whitened), axis=1)[:count]


def test_the_papers_example_in_a_float32_session():
    times = System.named("van-der-pol").times(10_000)
    with jax.enable_x64(False):
        unknown = floor("van-der-pol", times, Noise(variance=1e-4))
        known = floor("van-der-pol", times, 0.01, start_known=True)
    np.testing.assert_allclose([*unknown, *known], [0.01727, 0.08030, 0.00624, 0.02253], atol=5e-6)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.booleans())
def test_shuffled_repeated_and_missing_samples_match_the_closed_form(seed, known):
    random = np.random.default_rng(seed)
    times = random.choice(np.linspace(0, 3, 31), 40)
    noise = np.where(random.random(40) < 0.2, np.nan, random.uniform(0.1, 1, 40))
    rows = np.nan_to_num(
        np.column_stack([2 * times, 1 + 0 * times]) * (np.exp(-times) / noise)[:, None]
    )
    rows = rows[:, : 1 if known else 2]
    information = theory.fisher_information(DECAY, times, noise, start_known=known)
    np.testing.assert_allclose(information, rows.T @ rows, rtol=1e-6)
    found = floor(DECAY, times, noise, start_known=known)
    np.testing.assert_allclose(found, floor_from(rows, 1), rtol=1e-6)


def test_a_noise_law_gives_its_deviations():
    times = np.linspace(5, 0, 40_000)
    truth = 2 * np.exp(-times)
    deviations = 0.1 * np.sqrt(np.mean(truth**2)) * (1 + truth)
    rows = np.column_stack([times * truth, truth]) / deviations[:, None]
    found = floor(DECAY, times, Noise(ratio=0.1, profile="1 + x"))
    np.testing.assert_allclose(found, floor_from(rows, 1), rtol=1e-6)


def test_a_faint_trace_of_the_start_still_counts():
    times = np.linspace(20, 22, 100)
    rows = np.column_stack([2 * times, 1 + 0 * times]) * np.exp(-times)[:, None] / 1e-12
    np.testing.assert_allclose(floor(DECAY, times, 1e-12), floor_from(rows, 1), rtol=1e-3)
    np.testing.assert_allclose(theory.fisher_information(DECAY, times, 1e-12), rows.T @ rows, 5e-3)


def test_mixed_orders_an_input_and_a_shared_parameter_match_scipy():
    text = "x'' = a*sin(x) + b*x' + u(t); y' = b*y + c*x*t"
    system = System(text, [-2, -0.3, 0], [0, 0, 1], 8, inputs={"u": "cos(t)"})
    times = np.sort(np.random.default_rng(0).uniform(0, 8, 200))
    noise = np.tile([0.01, 0.2], (200, 1))
    noise[50:120, 0] = np.nan

    def outputs(point):
        a, b, c, *start = point

        def rates(t, s):
            return [s[1], a * np.sin(s[0]) + b * s[1] + np.cos(t), b * s[2] + c * s[0] * t]

        states = solve_ivp(rates, (0, 8), start, "DOP853", times, rtol=1e-12, atol=1e-13).y
        return np.nan_to_num(states[[0, 2]].T / noise)

    expected = floor_from(jacobian(outputs, np.array(system.params + system.start), 1e-5), 3)
    np.testing.assert_allclose(floor(system, times, noise), expected, rtol=1e-4)


def test_the_bound_follows_the_units_of_time_and_signal():
    text = "x'' = a*x + b*x^3"
    plain, scaled = System(text, [-1, 0], [1, 0], 20), System(text, [-1e18, 0], [1e-7, 0], 2e-8)
    expected = floor(plain, plain.times(500), 0.01) * [1e18, 1e32]
    np.testing.assert_allclose(floor(scaled, scaled.times(500), 1e-9), expected, rtol=1e-5)


@pytest.mark.parametrize("declared", [False, True])
def test_a_stiff_system_forgets_its_fast_start(declared):
    system = System("x' = a*x + y; y' = b*x - 1000000*y", [-1, 5e5], [1, 0], 4, stiff=declared)
    times, noise = system.times(50), np.array([0.01, 0.02])

    def outputs(point):
        a, b, x = point
        return np.array([expm(t * np.array([[a, 1], [b, -1e6]])) @ [x, 0] for t in times]) / noise

    expected = floor_from(jacobian(outputs, np.array([-1, 5e5, 1]), 1e-3), 2)
    np.testing.assert_allclose(floor(system, times, noise), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "model", ["x'' = a*sign(x)", Model.from_features(lambda s: jax.numpy.sign(s[:1]), 2)]
)
def test_a_jump_in_the_equation_moves_with_the_parameters(model):
    system = System(model, [-1], [0.5, 0], 2.9)
    times = system.times(100)

    def outputs(point):
        a, x, v = point
        speed = np.sqrt(v**2 - 2 * a * x)
        after = times + (v + speed) / a
        return np.where(
            after < 0, x + v * times + a * times**2 / 2, -speed * after - a * after**2 / 2
        )

    expected = floor_from(jacobian(outputs, np.array([-1, 0.5, 0])) / 0.1, 1)
    np.testing.assert_allclose(floor(system, times, 0.1), expected, rtol=2e-3)


def test_an_output_that_is_never_measured_does_no_harm():
    system, times = System("x' = a*x; y' = x - y", [-1], [2, 1], 3), DECAY.times(50)
    np.testing.assert_allclose(floor(system, times, [0.1, np.nan]), floor(DECAY, times, 0.1), 1e-6)


def exact_lorenz(steps, every):
    """States and information of Lorenz in Runge–Kutta steps of 1/400, to 100 digits."""
    number = decimal.Decimal
    h, tiny = number(1) / 400, number("1e-50")
    points = np.array([[number(v) for v in LORENZ.params + LORENZ.start]] * 7).T
    points[range(6), range(1, 7)] += tiny
    (sigma, rho, beta), state = points[:3], points[3:]

    def rates(state):
        x, y, z = state
        return np.array([sigma * (y - x), rho * x - y - x * z, x * y - beta * z])

    states, information = [], 0
    for step in range(1, steps + 1):
        k2 = rates(state + h / 2 * (k1 := rates(state)))
        k4 = rates(state + h * (k3 := rates(state + h / 2 * k2)))
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        if step % every == 0:
            gradient = (state[:, 1:] - state[:, :1]) / tiny
            information = information + gradient.T @ gradient
            states.append(state[:, 0].astype(float))
    return np.array(states), information


def inverse_diagonal(matrix):
    """By the sweep operator, which works on any type of number."""
    for k in range(len(matrix)):
        pivot, row = matrix[k, k], matrix[k].copy()
        matrix = matrix - np.outer(row, row) / pivot
        matrix[k] = matrix[:, k] = row / pivot
        matrix[k, k] = -1 / pivot
    return -matrix.diagonal().astype(float)


def test_chaos_beyond_float64_is_refused_or_followed_along_a_given_trajectory():
    times = np.arange(1, 501) / 10
    with decimal.localcontext(prec=100):
        states, information = exact_lorenz(20_000, 40)
        unknown, known = inverse_diagonal(information)[:3], inverse_diagonal(information[:3, :3])
    with pytest.raises(FitError, match=r"chaotic.*along="):
        theory.cramer_rao(LORENZ, times, 1)
    np.testing.assert_allclose(floor(LORENZ, times, 1, along=states) ** 2, unknown, rtol=1e-3)
    found = floor(LORENZ, times, 1, along=states, start_known=True)
    np.testing.assert_allclose(found**2, known, rtol=1e-3)
    with pytest.raises(InputError, match="along does not follow"):
        theory.cramer_rao(LORENZ, times, 1, along=states + 1)


def test_parameters_that_cannot_be_separated_are_named():
    system = System("x' = a*x + b*2*x + c", [-1, -0.2, 1], [1], 5)
    with pytest.raises(FitError, match=r"cannot determine a, b\."):
        theory.cramer_rao(system, system.times(100), 0.1)
    assert np.linalg.matrix_rank(theory.fisher_information(system, system.times(100), 0.1)) == 3
    with pytest.raises(FitError, match="cannot determine a"):
        theory.cramer_rao(DECAY, [1.0], 0.1)


def test_a_solution_that_diverges_says_where():
    with pytest.raises(FitError, match="Near t = 1 the solution diverges"):
        theory.cramer_rao(System("x' = a*x^2", [1], [1], 2), [0.5, 2], 0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [-1, 1]}, "since the start"),
        ({"times": [1, np.nan]}, "finite times"),
        ({"times": 100}, "list of finite times"),
        ({"times": []}, "list of finite times"),
        ({"noise": 0}, "noise is zero"),
        ({"noise": np.nan}, "No sample is measured"),
        ({"noise": Noise("laplace", deviation=1)}, "for Gaussian noise"),
        ({"along": [1, 2]}, r"shape \(2, 1\)"),
        ({"system": DECAY.model}, "must be a System"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        theory.cramer_rao(**{"system": DECAY, "times": [1, 2], "noise": 0.1} | changes)


def floor_of(outputs, point, noise, count):
    return floor_from(jacobian(outputs, np.array(point, float)) / noise, count)


@pytest.mark.parametrize("as_functions", [False, True])
def test_only_starts_without_a_condition_are_unknown_and_outputs_are_observations(as_functions):
    model = "g' = -ka*g; x' = ka*g - ke*x; c = x/V; g(0) = Dose(0)"
    if as_functions:
        model = Model.from_functions(
            lambda p, s, u, t: [-p[0] * s[0], p[0] * s[0] - p[1] * s[1]],
            ["g", "x"],
            ["ka", "ke", "V"],
            inputs="Dose",
            observations={"c": lambda p, s, u, t: s[1] / p[2]},
            initial={"g": lambda p, u: u[0]},
        )
    system = System(model, [1.5, 0.2, 30], [100, 5], 12, inputs={"Dose": "100"}, measured="c")
    t = np.linspace(0, 12, 40)

    def level(point):
        ka, ke, volume, x = point
        absorbed = 100 * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
        return (absorbed + x * np.exp(-ke * t)) / volume

    truth = [1.5, 0.2, 30, 5]
    expected = floor_of(level, truth, 0.1 * np.sqrt(np.mean(level(truth) ** 2)), 3)
    np.testing.assert_allclose(floor(system, t, Noise(ratio=0.1)), expected, rtol=1e-6)
    assert theory.fisher_information(system, t, 0.1).shape == (4, 4)
    with pytest.raises(InputError, match="paper's theory needs equations that are linear"):
        theory.window_schedule(system, 100, 0.1)


@pytest.mark.parametrize(("on", "off", "samples"), [(0, 1, 50), (4, 4.003, 20_000)])
def test_a_delayed_pulse_from_rest_matches_its_closed_form(on, off, samples):
    inputs = {"u": f"(t > {on})*(t < {off})"}
    # No edge falls on a sample, where the response has no derivative along the delay.
    system = System("x' = -a*x + b*u(t - L)", [0.7, 2, 1.2347], [0], 10, inputs=inputs)
    t = system.times(samples)

    def response(point):
        a, b, lag, x = point
        rise, fall = (np.exp(-a * np.maximum(t - lag - edge, 0)) for edge in (on, off))
        return x * np.exp(-a * t) + b / a * (fall - rise)

    expected = floor_of(response, [0.7, 2, 1.2347, 0], 0.01, 3)
    np.testing.assert_allclose(floor(system, t, 0.01), expected, rtol=1e-5)


def test_a_pulse_of_a_few_samples_is_not_stepped_over():
    system = System("x' = b*exp(-((t - 5.03)/0.001)^2) - a*x^2", [1000, 1], [0], 10)
    t = system.times(20_000)

    def response(point):
        b, a = point

        def rate(t, x):
            return b * np.exp(-(((t - 5.03) / 0.001) ** 2)) - a * x**2

        pulse = solve_ivp(rate, (5.02, 5.04), [0], "DOP853", None, True, rtol=1e-12, atol=1e-15)
        during = pulse.sol(t.clip(5.02, 5.04))[0]
        return during / (1 + a * during * np.maximum(t - 5.04, 0))

    expected = floor_from(jacobian(response, np.array([1000.0, 1]), 1e-4), 2)
    np.testing.assert_allclose(floor(system, t, 1, start_known=True), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (Noise("poisson"), 40),
        (Noise("log-normal", deviation=0.2), (0.2 * 40) ** 2),
    ],
)
def test_the_bound_for_an_output_that_is_a_change_has_the_variance_of_its_law(noise, variance):
    """Each of the 8 samples has the mean r, so the bound is the variance of their average."""
    system = System("C' = r; C(0) = 0; cases = change(C)", [40], [0], 8, measured=["cases"])
    bound = theory.cramer_rao(system, system.times(8), noise)
    np.testing.assert_allclose(bound, [[variance / 8]], rtol=1e-3)
