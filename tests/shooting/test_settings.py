import pickle

import jax
import numpy as np
import pytest

import jaxident as ji
from jaxident import Refined, Refinement


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "lognormal"}, "Did you mean 'log-normal'"),
        ({"shooting": "many"}, "Unknown shooting"),
        ({"optimiser": "bfgs"}, "Did you mean 'lbfgs'"),
        ({"optimiser": len}, "one from optax"),
        ({"degrees_of_freedom": 0}, "must be positive"),
        ({"tolerance": np.nan}, "finite number"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"bounds": {"k": (2, 1)}}, "lower bound first"),
        ({"bounds": {"k": 3}}, r"\(low, high\)"),
        ({"bounds": [(0, 1)]}, "map names"),
        ({"bounds": {"k": (0, 1)}, "fixed": {"k": 1}}, "both bounded and fixed"),
        ({"priors": {"k": (1, 0)}}, "positive standard deviation"),
        ({"start": [1, 20]}, "map names"),
        ({"start": np.array([1.0, 20])}, "map names"),
        ({"start": {"x": 10**400}}, "finite number"),
        ({"start_time": 0}, "Give start too"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises(ji.InputError, match=message):
        Refinement(**options)


@pytest.mark.parametrize(
    ("refine", "message"),
    [
        ("yes", "refine must be"),
        (Refinement(priors={"K": (0, 1)}), "Did you mean 'k'"),
        (Refinement(start={"v": 0}), "Unknown state"),
        (Refinement(start=[{"x": 0}, {}]), "2 record"),
        (Refinement(start={"x": 0}, start_time=1), "after the first sample"),
        (Refinement(likelihood="log-normal"), "needs positive data"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(oscillator, refine, message):
    with pytest.raises(ji.InputError, match=message):
        oscillator.fit(refine=refine)


def test_settings_survive_pickling_as_equals():
    refinement = Refinement(bounds={"k": (0, None)}, start={"x": 1}, optimiser="lbfgs")
    copy = pickle.loads(pickle.dumps(refinement))
    assert {refinement, copy} == {refinement}
    assert copy != Refinement(bounds={"k": (0, None)}, start={"x": 2}, optimiser="lbfgs")


def test_tracing_before_tuning_says_what_to_do(oscillator):
    model, method = ji.Model.parse(oscillator.equation), Refined(oscillator.guess)
    with pytest.raises(ji.InputError, match=r"method\.tune"):
        jax.jit(lambda x: method.estimate(model, ji.Record(oscillator.times, x)))(oscillator.x)


def test_settings_give_their_limits_and_their_optimiser():
    model = ji.Model.parse("x'' = -k*x - c*x' + b")
    refinement = Refinement(bounds={"k": (0, None)}, fixed={"b": 2}, optimiser="adam")
    inf = float("inf")
    assert refinement.limits(model).tolist() == [[0, -inf, 2], [inf, inf, 2]]
    assert refinement.transformation is Refinement(optimiser="adam").transformation
    assert callable(refinement.transformation.update)
    assert Refinement().transformation is None
