"""Equations as textbooks print them, against the same rates worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.language.calculus import derivative
from jaxident.language.expression import BINARY, FUNCTIONS, Name, evaluate
from jaxident.language.parser import parse_expression
from jaxident.model import as_model


def rates(text, state, signals=(), t=0.0, **params):
    model = ji.Model.parse(text)
    assert set(model.parameters) == set(params)
    return model.rates([params[name] for name in model.parameters], state, signals, t)


@pytest.mark.parametrize(
    "text",
    [
        "m*x'' + c*x' + k*x = u(t)",
        "u(t) = m*d2x/dt2 + c*dx/dt + k*x(t)",
        "m*d^2x/dt^2 = u(t) - c*dx/dt - k*x",
        "m·d²x/dt² = force; force = u(t) - drag - k*x; drag = c*x'",
        "m*d^2x(t)/dt^2 + c*dx(t)/dt + k*x(t) = u(t)",
        "m*d^2/dt^2 x + c*d/dt(x) + k*x = u(t)",
        "0 = u(t) - k*x - c*x' - m*x''",
    ],
)
def test_every_spelling_of_an_oscillator_has_the_same_rates(text):
    assert rates(text, [2, 3], [7], m=4, c=5, k=6) == pytest.approx([3, (7 - 15 - 12) / 4])


@given(st.integers(0, 2**32 - 1), st.integers(2, 5))
def test_coupled_equations_solve_their_mass_matrix(seed, size):
    random = np.random.default_rng(seed)
    mass = random.uniform(1, 2, (size, size)) * (random.random((size, size)) < 0.5)
    mass = (mass + 3 * size * np.eye(size))[random.permutation(size)]
    lines = [
        " + ".join(f"{m}*x{j}'" for j, m in enumerate(row) if m) + f" = a*x{i}"
        for i, row in enumerate(mass)
    ]
    model, state = ji.Model.parse("; ".join(lines)), random.normal(size=size)
    order = [int(name[1:]) for name in model.states]
    expected = np.linalg.solve(mass, 2 * state)[order]
    np.testing.assert_allclose(model.rates([2], state[order], (), 0), expected)


def test_definitions_hold_in_any_order_and_only_those_of_the_state_can_be_observed():
    text = "I' = rate - g*I; S' = -rate; rate = b*S*I/N; N = 2*half; half = 50; seen = p*I"
    assert rates(text, [10, 80], b=2, g=0.5, p=1) == pytest.approx([11, -16])
    assert ji.Model.parse(text).observables == ("I", "S", "rate", "seen")
    model = ji.Model.parse(text, measured=["seen"])
    assert (model.hidden, model.is_linear) == (("I", "S"), False)
    assert model.observe(jnp.array([0.5, 2, 0.3]), jnp.array([10.0, 80]), (), 0.0)[0] == 3


def test_initial_conditions_may_use_parameters_inputs_and_each_other():
    model = ji.Model.parse("x'' = -x; y' = 0; N = 9; x(0) = N - y(0); y(0) = a*Dose(0)")
    assert (model.given_states, model.start_time, model.inputs) == (("x", "y"), 0, ("Dose",))
    assert model.initial_state([2], [0, 5, 0], [3], 0.0) == [3, 5, 6]


@pytest.mark.parametrize(("t", "expected"), [(1, 3), (2, 8), (4.5, 8), (5, 0)])
def test_a_comparison_is_one_or_zero(t, expected):
    assert rates("x' = P*(t < 5) + 5*(2 <= t < 5)", [0], t=t, P=3) == [expected]


def test_a_delayed_input_is_read_earlier():
    model = ji.Model.parse("x' = u(t - L) + u(t) + u(t - 2*L - 1)")
    read = model.read_inputs(jnp.array([0.5]), lambda t: t**2, 3.0)
    assert (model.inputs, read.tolist()) == (("u",), [6.25, 9, 1])


def test_e_and_dt_are_ordinary_names_where_the_user_made_them_so():
    assert ji.Model.parse("x' = -k*e^(-t)").parameters == ("k",)
    assert as_model("x' = -k*e^(-t)", fixed=["e"]).parameters == ("k", "e")
    assert ji.Model.parse("x' = e*x").parameters == ("e",)
    assert rates("e' = a*e^2", [3], a=2) == [18]
    assert rates("dt = 4; x' = dx/dt", [0], dx=2) == [0.5]
    assert as_model("x' = dx/dt", fixed=["dt"]).parameters == ("dx", "dt")


def test_spacing_and_spelling_do_not_make_another_model():
    first, second = ji.Model.parse("x' = -k*x"), ji.Model.parse("dx/dt=-k * x(t)  # decay")
    assert first == second
    assert hash(first) == hash(second)
    assert first != ji.Model.parse("x' = k*x")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("x' = V*x/(K + x)", "nonlinearly"),
        ("x' = a*x; x(0) = 1", "initial condition"),
        ("x' = a*u(t - 1)", "another time"),
    ],
)
def test_what_needs_linearity_names_a_method_that_works(text, reason):
    model = ji.Model.parse(text)
    record = ji.Record(np.arange(50.0), np.arange(50.0), np.ones((50, len(model.inputs))))
    with pytest.raises(ji.InputError, match=f"plug-in needs.*{reason}.*default method"):
        ji.PlugIn(window=5).estimate(model, record)


@pytest.mark.parametrize(
    "text",
    [f"{f}(x/3, 0.3 - x^2)" if f in BINARY else f"{f}(x/3)" for f in FUNCTIONS]
    + ["x^x", "2^x/(1 + x)/x", "-(x - 1)^3*x", "(x > 0.2)*x"]
    + ["gamma[3*x]", "lgamma[x^2]", "mod(5*x, x^2)", "interp(x, [0, 0.5, 1], [1, x^2, 4])"],
)
def test_derivatives_match_automatic_differentiation(text):
    node, x = parse_expression(text), Name("x")
    expected = jax.grad(lambda value: evaluate(node, {x: value}))(0.7)
    assert evaluate(derivative(node, x), {x: 0.7}) == pytest.approx(float(expected))


def test_functions_give_the_same_model_as_text():
    text = ji.Model.parse("g' = -a*g + u(t - L); c' = a*g - c; y = c/V; g(0) = 2*V", measured="y")
    functions = ji.Model.from_functions(
        lambda p, x, u, t: jnp.array([-p[0] * x[0] + u[0], p[0] * x[0] - x[1]]),
        ["g", "c"],
        ["a", "L", "V"],
        inputs="u",
        observations={"y": lambda p, x, u, t: x[1] / p[2]},
        initial={"g": lambda p, u: 2 * p[2]},
        delays={"u": "L"},
        measured="y",
    )
    params, state = jnp.array([2.0, 0.5, 4]), jnp.array([3.0, 1])
    for model in (text, functions):
        point = params, state, model.read_inputs(params, jnp.sqrt, 4.5), 4.5
        np.testing.assert_allclose(model.vector_field(*point), [-4, 5])
        np.testing.assert_allclose(model.observe(*point), [0.25])
        np.testing.assert_allclose(model.initial_state(*point), [8, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [("x' = a*(t == 2)", "a comparison takes"), ("@model.txt", "Only the command")],
)
def test_a_spelling_that_is_not_accepted_is_named(text, message):
    with pytest.raises(ji.InputError, match=message):
        ji.Model.parse(text)
