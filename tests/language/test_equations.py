import math
import random

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.language.formula import Formula
from jaxident.model.model import fix

MIXED = "x'' = a*x - b*x'*y + sin(t) + c*u(t)^2\ny' = -b*y + x/2  # b is shared"


def test_names_get_their_roles():
    model = ji.Model.parse(MIXED)
    assert (model.outputs, model.orders) == (("x", "y"), (2, 1))
    assert (model.parameters, model.inputs) == (("a", "b", "c"), ("u",))
    assert model.states == ("x", "x'", "y")


def test_features_and_known_terms_match_the_text():
    known, features = ji.Model.parse(MIXED).features(jnp.array([2.0, 3, 5]), jnp.array([7.0]), 0.5)
    np.testing.assert_allclose(known, [math.sin(0.5), 1])
    np.testing.assert_allclose(features, [[2, -15, 49], [0, -5, 0]])


def test_a_feature_function_gives_the_same_vector_field_as_text():
    text = ji.Model.parse("x'' = a*(1 - x^2)*x' + b*x")
    function = ji.Model.from_features(lambda s: jnp.array([(1 - s[0] ** 2) * s[1], s[0]]), 2)
    arguments = jnp.array([40.0, -400]), jnp.array([2.0, 3]), jnp.zeros(0), 0.0
    for model in (text, function):
        np.testing.assert_allclose(model.vector_field(*arguments), [3, -360 - 800])
        held = fix(model, {model.parameters[0]: 40.0})
        np.testing.assert_allclose(held.highest(jnp.array([-400.0]), *arguments[1:]), [-1160])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-t^2", -9),
        ("2^t^2", 512),
        ("t**-1", 1 / 3),
        ("12/t/2", 2),
        ("1 - t - 1", -3),
        ("(-t)^2", 9),
        ("2·t² − π", 18 - math.pi),
        ("max(t, 4)*sign(-t)", -4),
        ("1e-1*t + .5", 0.8),
    ],
)
def test_precedence(text, value):
    assert float(Formula.parse(text, ["t"])({"t": 3.0})) == pytest.approx(value)


def _combine(pair, mark):
    (left, a), (right, b) = pair
    return f"({left}) {mark} ({right})", {"+": a + b, "-": a - b, "*": a * b}[mark]


_expressions = st.recursive(
    st.sampled_from([("t", 0.7), ("2", 2.0), ("-0.5", -0.5), ("pi", math.pi)]),
    lambda inner: st.one_of(
        st.builds(_combine, st.tuples(inner, inner), st.sampled_from("+-*")),
        inner.map(lambda e: (f"-({e[0]})", -e[1])),
        inner.map(lambda e: (f"({e[0]})^2", e[1] ** 2)),
        inner.map(lambda e: (f"3/(2 + cos({e[0]}))", 3 / (2 + math.cos(e[1])))),
    ),
    max_leaves=8,
)


@given(_expressions)
def test_text_and_its_printed_form_have_the_value_of_plain_arithmetic(expression):
    text, value = expression
    formula = Formula.parse(text, ["t"])
    for each in (formula, Formula.parse(str(formula), ["t"])):
        assert float(each({"t": 0.7})) == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("x = a*x", "primes"),
        ("a = b; b = a; x' = a", r'In "b = a".*cycle \(a -> b -> a\). Solve'),
        ("x'' + y'' = x; 2*x'' + 2*y'' = y", "x'' \\+ y'' = x.*mass matrix is singular"),
        ("m = 0; m*x'' = x", "singular|no highest"),
        ("x'^2 = a*x", "not linear in the highest"),
        ("x' = v; x'' = -x", "two equations"),
        ("x' = a*x; x + y = 1", 'In "x \\+ y = 1".*make the line a definition'),
        ("x' = a*x(t - 1)", "only an input can be delayed"),
        ("x' = r(1 - x)", r"write r\*"),
        ("x' = e*e^t", "Euler"),
        ("x' = a; a = 1; a = 2", "repeats"),
        ("x' = a; y(0) = 1", "Unknown state 'y'"),
        ("x'' = a; x(0) = 1; x'(1) = 0", "at t = 0"),
        ("x' = a; y' = a; x(0) = y(0); y(0) = x(0)", "cycle"),
        ("x' = d0; " + "; ".join(f"d{i} = d{i + 1}*d{i + 1}" for i in range(25)), "limit"),
        ("x' = d0; " + "; ".join(f"d{i} = d{i + 1} + x" for i in range(900)), "too deeply"),
        ("x' = a*y'", "y has no equation"),
        ("x' = a*x; x' = b", "two equations"),
        ("x' = 2 x", r"write \*"),
        ("x' = a*(x", "missing"),
        ("x' = a*sine(x)", "'sin'"),
        ("x' = a*u + u(t)", "both an input and a parameter"),
        ("x' = a*__import__('os').getpid()", "Cannot read|Unknown"),
        ("x' = a*" + "(" * 500 + "x" + ")" * 500, "limit|deep"),
        ("x' = a" + " + x" * 25_000, "limit"),
        ("x' = a*9^9^9^9", "finite"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_text_names_its_cause(text, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.Model.parse(text)


def test_malformed_text_gives_a_model_or_a_clear_error():
    pieces = [*"xyat'()+-*/^=;,. \n\x00é0", "**", "sin(", "u(t)", "1e999", "''", "pi", "max(", "′"]
    generator, parsed = random.Random(0), 0
    for _ in range(4000):
        text = list(generator.choice([MIXED, "x' = a*x", "z''' = p*(z - 1)/(2 + z'^2)"]))
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(text) + 1)
            text[at : at + generator.randint(0, 2)] = [generator.choice(pieces)]
        try:
            model = ji.Model.parse("".join(text))
        except ji.InputError:
            continue
        parsed += 1
        assert ji.Model.parse("; ".join(model.describe(digits=17))).orders == model.orders
    assert 100 < parsed < 3000
