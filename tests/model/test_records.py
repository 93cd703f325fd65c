import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import jaxident as ji
from jaxident.model.checked import to_samples


def to_record(model, data):
    return to_samples(model, data).samples.record


MODEL = ji.Model.parse("x' = a*x")
T, X = np.arange(6.0), np.array([3, 1, 4, 1, 5, 9])


@pytest.mark.parametrize(
    "data",
    [
        {"t": T.tolist(), "x": X.tolist()},
        {"t": T.astype(np.float32), "x": X.astype(np.uint8)[:, None]},
        pd.DataFrame({"t": T, "x": X}),
        pd.DataFrame({"t": T, "x": pd.array(X, dtype="Int64")}),
        pd.DataFrame({"x": X}, index=pd.date_range("2024-02-28", periods=6, freq="s", tz="UTC")),
        {"t": np.datetime64("2024-01-01") + T.astype("timedelta64[s]"), "x": X},
        np.rec.fromarrays([T, X], names="t,x"),
    ],
)
def test_columns_in_any_container_give_the_same_record(data):
    record = to_record(MODEL, data)
    np.testing.assert_array_equal(record.times, T)
    np.testing.assert_array_equal(record.outputs[:, 0], X)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"t": T, "y": X}, "no column 'x'.*'t', 'y'"),
        ({"t": T, "x": X[:-1]}, "6 values but x has 5"),
        ({"t": 0 * T, "x": X}, "Every sample is at t = 0"),
        ({"t": T, "x": 0 * X}, "constant"),
        ({"t": T, "x": np.where(X > 5, np.inf, X)}, "not finite at sample 6"),
        ({"t": T, "x": np.nan * X}, "Too few"),
        ({"t": T, "x": 1j * X}, "complex"),
        ({"t": T, "x": list("abcdef")}, "must hold numbers"),
        ([{"t": T, "x": X}, {"t": T}], "Record 2"),
        (X, "mapping of columns"),
    ],
)
def test_bad_columns_name_their_cause(data, cause):
    with pytest.raises(ji.InputError, match=cause):
        to_record(MODEL, data)


def test_an_input_is_not_interpolated_across_a_gap():
    times = np.r_[0:10, 40:50].astype(float)
    record = to_record(ji.Model.parse("x' = a*u(t)"), {"t": times, "x": times, "u": times})
    np.testing.assert_array_equal(np.flatnonzero(record.starts), [0, 10])


@pytest.mark.parametrize("interpolate", [ji.interpolate, jax.jit(ji.interpolate)])
def test_cubic_inputs_match_scipy_in_each_record(interpolate):
    random = np.random.default_rng(0)
    records = [np.cumsum(random.uniform(0.2, 1, size)) for size in (9, 2, 3, 4)]
    times, first = np.concatenate(records), np.concatenate([t == t[0] for t in records])
    values = random.normal(size=(len(times), 2))
    between = interpolate(times, values, first=first)
    for begin, own in zip(np.flatnonzero(first), records, strict=True):
        rows, probes = begin + np.arange(len(own)), own[:-1] + 0.3 * np.diff(own)
        found = [between.after(row, t) for row, t in zip(rows, probes, strict=False)]
        np.testing.assert_allclose(found, CubicSpline(own, values[rows])(probes), atol=1e-11)


@pytest.mark.parametrize(("kind", "value"), [("hold", 1), ("linear", 1.75)])
def test_held_and_linear_inputs(kind, value):
    assert ji.interpolate(jnp.array(T), jnp.array(X, float)[:, None], kind)(1.25)[0] == value
