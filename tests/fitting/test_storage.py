import dataclasses
import json
import random
from pathlib import Path

import numpy as np
import pytest

import jaxident as ji

# Users keep files like this one. Never edit it: add another for a new version.
VERSION_1 = Path(__file__).with_name("stored_fit_v1.json")


@pytest.fixture
def fit():
    return ji.load_fit(VERSION_1)


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_version_1_opens_and_simulates(fit):
    assert (fit.params, fit.fixed) == ({"a": 2, "b": 0.5, "c": 0}, ("c",))
    assert fit.stderr == pytest.approx({"a": 0.02, "b": 0.01, "c": 0})
    assert fit.intervals()["a"] == pytest.approx((1.9554, 2.0446), abs=1e-4)
    assert fit.derived["gain"] == pytest.approx((0.25, 0.00433), rel=1e-3)
    assert "A warning." in str(fit)
    t = np.arange(9) / 4
    run = fit.simulate({"t": t, "u": 4.0 * (t >= 1)}, start={"x": 0})
    np.testing.assert_allclose(run["x"], (t >= 1) * (1 - np.exp(2 - 2 * t)), atol=1e-8)


def test_what_is_written_keeps_the_keys_of_version_1(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    written, stored = strict(tmp_path / "fit.json"), strict(VERSION_1)
    assert written.keys() >= stored.keys()
    for key in stored.keys() - {"jaxident", "parameters", "derived"}:
        assert written[key] == stored[key]
    assert written["parameters"]["a"].keys() >= stored["parameters"]["a"].keys()


def test_every_digit_survives(fit, tmp_path):
    root = np.random.default_rng(0).normal(size=(3, 3))
    params = dict(zip("abc", (np.pi, 1e-300 / 3, -1e17 / 7), strict=True))
    fit = dataclasses.replace(fit, params=params, covariance=root @ root.T)
    fit.save(tmp_path / "new" / "fit.json")
    loaded = ji.load_fit(tmp_path / "new")
    assert loaded.params == params
    np.testing.assert_array_equal(loaded.covariance, fit.covariance)
    assert str(loaded) == str(fit)


def test_a_failed_fit_is_strict_json_too(fit, tmp_path):
    changes = {"params": dict.fromkeys("abc", np.nan), "covariance": np.full((3, 3), np.inf)}
    dataclasses.replace(fit, ok=False, degrees_of_freedom=np.inf, **changes).save(tmp_path / "f")
    assert strict(tmp_path / "f")["parameters"]["a"]["estimate"] is None
    loaded = ji.load_fit(tmp_path / "f")
    assert not loaded.ok
    assert loaded.degrees_of_freedom == np.inf
    with pytest.raises(ji.FitError, match="no parameters to simulate"):
        loaded.simulate({"t": [0, 1], "u": [0, 0]}, start=[0])


def test_a_file_is_replaced_only_on_request(fit, tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("mine")
    with pytest.raises(ji.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_text() == "mine"
    fit.save(path, overwrite=True)
    assert ji.load_fit(path).params == fit.params
    assert list(tmp_path.iterdir()) == [path]


def test_a_feature_function_must_be_given_again(fit, tmp_path):
    model = ji.Model.from_features(lambda x: x[0] ** np.arange(3), 1, parameters=["a", "b", "c"])
    dataclasses.replace(fit, model=model).save(tmp_path / "f")
    with pytest.raises(ji.InputError, match="model="):
        ji.load_fit(tmp_path / "f")
    assert ji.load_fit(tmp_path / "f", model).params == fit.params


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 3', "Upgrade jaxident"),
        ("jaxident-fit", "other", "not a saved fit"),
        ('"starts": [{"x": 1.0}]\n}', "", "damaged"),
        ('"estimate": 2.0', '"estimate": "2.0"', "damaged"),
        (" + c", "", "parameters"),
        ("b/a", "__import__('os')", "Cannot read"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "f").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ji.InputError, match=message):
        ji.load_fit(tmp_path / "f")


def test_any_wrong_value_gives_a_fit_or_a_clear_error(tmp_path):
    draw, refused = random.Random(0), 0
    for _ in range(150):
        node = document = strict(VERSION_1)
        key = draw.choice(list(node))
        while isinstance(node[key], dict) and draw.random() < 0.7:
            node, key = node[key], draw.choice(list(node[key]))
        node[key] = draw.choice([None, "x", -1, 10**400, [], {}, [[]], {"a": 1}, True])
        (tmp_path / "f").write_text(json.dumps(document))
        try:
            assert "Equation" in str(ji.load_fit(tmp_path / "f"))
        except ji.InputError:
            refused += 1
    assert 0 < refused < 150
