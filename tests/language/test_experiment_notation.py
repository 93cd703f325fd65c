"""Jumps, steady states, `change` and the functions whose names stay free."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.language.equations import with_values
from jaxident.language.formula import Formula
from jaxident.model.model import fix

DECAY = "x' = -k*x; "


def rate(text, x=0.0, t=0.0, **params):
    model = ji.Model.parse(f"x' = {text}")
    assert (model.parameters, model.inputs) == (tuple(params), ())
    values = [np.asarray(value, float) for value in params.values()]
    found = model.rates(values, [np.float64(x)], (), np.float64(t))[0]
    assert model.rates(values, [jnp.float64(x)], (), t)[0] == pytest.approx(found, 1e-12, 1e-12)
    return found


@given(st.floats(-50, 50), st.sampled_from([0.25, 8, -3]), st.floats(0.1, 20))
def test_the_functions_have_their_values(x, period, n):
    assert rate("mod(x, p)", x, p=period) == pytest.approx(x % period)
    assert rate("gamma(n + 1)*gamma", n=n, gamma=2) == pytest.approx(2 * math.gamma(n + 1))
    assert rate("lgamma[t + n]", t=1, n=n) == pytest.approx(math.lgamma(n + 1))


@given(st.lists(st.integers(-20, 20), min_size=2, max_size=5, unique=True), st.floats(-25, 25))
def test_a_table_is_linear_between_its_points_and_constant_beyond(points, x):
    points.sort()
    values = [float(point**2 % 7) for point in points]
    expected = pytest.approx(np.interp(x, points, values))
    assert rate(f"interp(x, {points}, {values})", x) == expected
    assert rate(f"interp(x, {points}, [a, {str(values[1:])[1:]})", x, a=values[0]) == expected


@pytest.mark.parametrize("name", ["gamma", "lgamma", "mod", "interp", "change", "inf"])
def test_the_new_names_keep_their_older_meanings(name):
    assert ji.Model.parse(f"x' = -{name}*x").parameters == (name,)
    assert ji.Model.parse(f"{name}' = -k*{name}; {name}(0) = 1").given_states == (name,)
    for time in ("t", "t - L", "0", "N"):
        assert ji.Model.parse(f"x' = k*{name}({time}); N = 3").inputs == (name,)


def test_a_function_stays_one_when_its_argument_is_fixed():
    model = fix(ji.Model.parse("x' = k/gamma(m); m = n + 1"), {"n": 3})
    assert model.inputs == ()
    assert model.rates([12], [0], (), 0) == [2]
    assert Formula.parse("gamma(4) + gamma(t)", ["t"])({"t": 3.0}) == 8


def test_without_its_column_the_error_says_how_to_write_the_function():
    with pytest.raises(ji.InputError, match=r"no column 'gamma'.*gamma\[\.\.\.\]"):
        ji.fit("x' = k*gamma(t + 1)", {"t": np.arange(9.0), "x": np.arange(9.0)})


SIZES = st.recursive(
    st.sampled_from(["x", "a", "b", "2.5", "x*t"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*<"), inner),
        st.builds("mod({}, a)".format, inner),
        st.builds("{}(a + x*{})".format, st.sampled_from(["gamma", "lgamma"]), inner),
        st.builds("interp({}, [-1, 0.5, 2], [{}, 1, b])".format, inner, inner),
    ),
    max_leaves=4,
)
LINES = ["x(a) += {}", "x'(2) -= {}", "x += D(t - b)*{}", "y = change(x + {})", "y = x(inf)*{}"]


@given(st.sampled_from(LINES), SIZES, SIZES, st.sampled_from(["x(0)", "x(-inf)"]))
def test_a_model_is_the_same_when_written_out_and_read_again(line, size, force, start):
    model = ji.Model.parse(f"x'' = {force} - c*x'; {start} = 1; {line.format(size)}")
    text = with_values(model.equations, {})
    again = ji.Model.parse(text)
    assert with_values(again.equations, {}) == text
    for name in ("parameters", "inputs", "doses", "observables", "starts_at_rest"):
        assert getattr(again, name) == getattr(model, name)
    point = np.linspace(0.7, 1.9, len(model.parameters)), np.array([0.3, 1]), (), np.float64(1.2)
    np.testing.assert_allclose(again.rates(*point), model.rates(*point))
    assert not model.is_linear


TOKENS = [*"xt()[],=+-;'1 ", "+=", "inf", "mod", "interp(", "change", "gamma", "D(t)", "x(-inf)"]


@given(st.lists(st.sampled_from(TOKENS), max_size=12))
def test_any_text_is_a_model_or_an_input_error(tokens):
    for text in (DECAY + "".join(tokens), DECAY + "y = " + "".join(tokens)):
        try:
            model = ji.Model.parse(text)
        except ji.InputError:
            continue
        assert "x" in model.states


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("k(12) += 80", "Only a state can jump"),
        ("x'(2) += 1", "Only a state can jump"),
        ("x + 1 += D(t)", "Only a state can jump"),
        ("x += 80", "needs a time"),
        ("x(t + 1) += 80", "only numbers and parameters"),
        ("x(-1) += 80; x(0) = 1", "before the initial conditions"),
        ("x += D(t - 1)/W(t)", "one delay"),
        ("x(12) = 80; x(0) = 1", r"write \+="),
        ("z' = change(x)", "belongs in an observation"),
        ("z' = w; w = x(inf)", "belongs in an observation"),
        ("x(1) += change(x)", "belongs in an observation"),
        ("y = change(change(x))", "belongs in an observation"),
        ("y = x(-inf)", "has no value"),
        ("x(-inf) = 1; z' = x", r"Add z\(-inf\)"),
        ("y = x/x(0); x(-inf) = 1", "comes from the steady state"),
        ("y = interp(x, [0, 2, 1], [1, 2, 3])", "must increase, but 1 follows 2"),
        ("y = interp(x, [0, a], [1, 2])", "must be numbers"),
        ("y = interp(x, [0, 1], [1, 2, 3])", "a value for each"),
        ("y = interp(x)", r"write interp\(z"),
        ("y = mod(x)", r"write mod\(t, 8\)"),
        ("y = mod(x, 0)", "divides by zero"),
    ],
)
def test_bad_notation_is_quoted(line, message):
    with pytest.raises(ji.InputError, match=message) as raised:
        ji.Model.parse(DECAY + line)
    assert any(f'"{part.strip()}"' in str(raised.value) for part in line.split(";"))


def test_the_number_of_written_jumps_is_limited():
    with pytest.raises(ji.InputError, match=r"x\(200\) \+= 1.*limit is 200.*column"):
        ji.Model.parse(DECAY + "; ".join(f"x({t}) += 1" for t in range(201)))


@pytest.mark.parametrize("text", [DECAY + "x(1) += 2", "x' = k*(mod(t, 8) < 1)"])
def test_a_named_method_refuses_and_names_one_that_can(text):
    with pytest.raises(ji.InputError, match=r"(state jumps|uses mod).*default method"):
        ji.fit(text, {"t": np.arange(50.0), "x": np.arange(50.0)}, method="plug-in")


@pytest.mark.parametrize("parameters", [["A"], {"A": np.eye(2)}, [("A", (2, 2))], np.eye(2), 4])
def test_an_array_as_a_parameter_is_explained(parameters):
    with pytest.raises(ji.InputError, match="a name for each entry"):
        ji.Model.from_functions(lambda p, x, u, t: p[0] @ x, ["x", "y"], parameters)
