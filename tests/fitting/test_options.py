"""The arguments of `fit`, and the parameters that no method could separate."""

import numpy as np
import pytest

import jaxident as ji
from jaxident.diagnostics.dependence import dependent_terms
from jaxident.diagnostics.identifiability import entangled
from jaxident.diagnostics.interpolation import likely_interpolation
from jaxident.fitting.options import choose_interpolation
from jaxident.model.samples import Samples

LINEAR = "x'' = a*x + b*x'"
T = np.arange(1, 10_001) / 10_000
DATA = {
    "t": T,
    "x": np.exp(-2 * T) * np.cos(30 * T) + np.random.default_rng(0).normal(0, 0.01, 10_000),
}


@pytest.mark.parametrize(
    ("extra", "named"),
    [("2*c*x", "cannot separate a and c"), ("c*(x - 3*x')", "cannot separate a, b and c")],
)
def test_dependent_terms_are_named(extra, named):
    fit = ji.fit(f"{LINEAR} + {extra}", DATA)
    assert not fit.ok
    assert named in fit.warnings[0]
    assert fit.stderr["a"] == fit.stderr["c"] == np.inf
    assert fit.params["a"] == pytest.approx(-904, abs=0.5)


def test_an_input_that_is_zero_is_named_but_a_brief_pulse_is_not():
    model, pulse = ji.Model.parse(LINEAR + " + c*u(t)"), np.zeros(10_000)
    (found,) = dependent_terms(model, ji.Record(T, DATA["x"], pulse))
    assert "say nothing about c" in str(found)
    pulse[1237] = 1
    assert dependent_terms(model, ji.Record(T, DATA["x"], pulse)) == []


def test_only_parameters_that_are_loose_because_of_each_other_are_named():
    covariance = np.array([[1, 0, -0.99999], [0, 1, 0], [-0.99999, 0, 1]])
    assert "separate p and r:" in str(entangled("pqr", np.ones(3), covariance))
    assert entangled("pqr", np.full(3, 100.0), covariance) is None


def test_a_misspelt_interpolation_is_refused_when_the_method_is_made():
    with pytest.raises(ji.InputError, match="Did you mean 'hold'"):
        ji.WeakForm(interpolation="held")


@pytest.mark.parametrize(
    "stage", [ji.WeakForm(interpolation="hold"), ji.Refinement(interpolation="hold")]
)
def test_one_stage_sets_the_interpolation_for_all(stage):
    assert choose_interpolation("cubic", "weak-form", stage, True) == "hold"


@pytest.mark.parametrize(
    ("u", "stepped"),
    [
        (T > 0.5, True),
        (np.repeat(np.random.default_rng(0).normal(size=2500), 4), True),
        (np.sign(np.sin(50 * T)) + np.random.default_rng(0).normal(0, 0.003, 10_000), True),
        (np.round(100 * np.sin(5 * T)), False),
        (np.clip(100 * (T - 0.5), 0, 1), False),
        (np.random.default_rng(0).normal(size=10_000), True),
        (np.sin(2.0 * np.arange(10_000)), False),
        (np.ones(10_000), False),
    ],
    ids=["step", "held", "noisy square", "quantised", "ramp", "noise", "fast", "constant"],
)
def test_an_input_that_moves_in_steps_is_told_from_others(u, stepped):
    samples = Samples.of(ji.Record(T, T, u.astype(float)))
    assert likely_interpolation(samples) == ("hold" if stepped else "cubic")


def test_a_fixed_parameter_may_stand_anywhere():
    fit = ji.fit("x'' = -w^2*x + b*x'", DATA, fixed={"w": 904**0.5})
    assert fit.params["b"] == pytest.approx(-4, abs=0.02)
    held = ji.fit(LINEAR, DATA, fixed={"a": -904})
    assert (held.params["a"], held.stderr["a"], held.fixed) == (-904, 0, ("a",))


def test_a_parameter_with_the_name_of_a_column_is_pointed_out():
    assert "write b(t)" in ji.fit(LINEAR, DATA | {"b": T}).warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "weakform"}, "Did you mean 'weak-form'"),
        ({"method": ji.PlugIn}, "must be a name or an estimator"),
        ({"interpolation": "spline"}, "Unknown interpolation"),
        ({"interpolation": "hold", "method": ji.WeakForm(interpolation="linear")}, "both hold"),
        ({"fixed": {"c": 1}}, "Unknown parameter to fix 'c'"),
        ({"fixed": {"a": np.nan}}, "finite"),
        ({"fixed": {"a": 1, "b": 1}}, "no free parameter"),
        ({"bounds": {"c": (0, 1)}}, "'c'"),
        ({"refine": "yes"}, "refine must be"),
        ({"derived": {"w": "sqrt(-c)"}}, "'c'"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.fit(LINEAR, DATA, **options)


@pytest.mark.parametrize("data", [{"t": T[:5], "x": T[:5]}, [{"t": T[:2], "x": T[:2]}] * 50])
def test_too_little_data_is_an_error(data):
    with pytest.raises(ji.InputError, match="Too few samples"):
        ji.fit(LINEAR, data)
