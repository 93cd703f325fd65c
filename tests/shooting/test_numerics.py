"""The pieces of shooting against dense algebra and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxident as ji
from jaxident.model.samples import Samples
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import Settings, blank, descend
from jaxident.shooting.likelihoods import Gaussian
from jaxident.shooting.problem import Point
from jaxident.shooting.rows import as_rows, pooled
from jaxident.shooting.segments import cut
from jaxident.shooting.step import evaluate, step_from
from jaxident.shooting.task import Task

seeds = st.integers(0, 2**32 - 1)
# Its solution, x0 + v0*t + a*t^2/2 + b*t^3/6 + c*t^4/12, is linear in every unknown.
POLYNOMIAL = ji.Model.parse("x'' = a + b*t + c*t^2")
T = np.linspace(0, 2, 12)
DESIGN = np.stack([T**0, T, T**2 / 2, T**3 / 6, T**4 / 12], axis=1)


def task(outputs, each=(), **settings):
    """With noise of a known level, so that the loss is quadratic."""
    column, refinement = outputs.reshape(-1, 1), ji.Refinement(**settings)
    times = np.tile(T, len(outputs))
    samples = Samples(times, column, column[:, :0], times == 0, np.ones_like(column))
    labels = list(map(str, range(len(outputs))))
    return Task(POLYNOMIAL, samples, refinement, refinement.table(POLYNOMIAL, labels, each))


def dense(table):
    places = table.places()
    matrix = np.zeros((len(places), len(T), places.max() + 1))
    for rows, columns in zip(matrix, places, strict=True):
        rows[:, columns] = DESIGN
    return matrix.reshape(-1, matrix.shape[2]), places


@given(
    seeds, st.integers(1, 3), st.sampled_from([(), ("b",), ("a", "c")]), st.sampled_from([None, 4])
)
def test_one_step_along_the_chain_equals_dense_least_squares(seed, records, each, length):
    random = np.random.default_rng(seed)
    outputs = random.standard_normal((records, len(T)))
    problem = task(outputs, each).problem(length)
    nodes = random.standard_normal((len(problem.segments.record), 2))
    values = np.hstack([nodes[problem.segments.firsts], np.ones((records, 3))])
    local = evaluate(problem, Point(values, nodes), 1e11)
    found = step_from(problem, local, None).point.values

    matrix, places = dense(problem.table)
    inverse = np.linalg.pinv(matrix)
    np.testing.assert_allclose(found, (inverse @ outputs.ravel())[places], rtol=1e-3, atol=2e-3)
    chosen = listed(problem, places)
    expected = (inverse @ inverse.T)[np.ix_(chosen, chosen)]
    np.testing.assert_allclose(covariance(information(problem, local))[0], expected, 1e-4, 1e-6)


@given(seeds, st.sampled_from([(), ("b",)]), st.booleans())
def test_the_bounded_optimum_is_scipys(seed, each, logarithmic):
    random = np.random.default_rng(seed)
    outputs = random.standard_normal((2, len(T)))
    limits = random.choice([0.2, 3, np.inf], (3, 2)) * [-1, 1]
    problem = task(outputs, each, bounds=dict(zip("abc", limits, strict=True))).single
    matrix, places = dense(table := problem.table)
    low, high = np.empty((2, matrix.shape[1]))
    low[places], high[places] = table.low, table.high
    expected = lsq_linear(matrix, outputs.ravel(), (low, high), "bvls")

    settings = Settings(200, 1e-4, np.ones((2, 5)) if logarithmic else None)
    found = descend(problem, blank(problem, Point(np.zeros((2, 5)), np.zeros((2, 2)))), settings)
    assert found.converged
    assert ((table.low <= found.point.values) & (found.point.values <= table.high)).all()
    assert evaluate(problem, found.point, 1.0).assessment.loss == pytest.approx(
        expected.cost, abs=1e-3
    )


def test_a_singular_matrix_is_reported():
    problem = task(np.ones((1, len(T)))).single
    point = Point(np.zeros((1, 5)), np.zeros((1, 2)))
    assert not covariance(information(problem, evaluate(problem, point, 1.0)))[1]
    few = problem.replace(
        rows=problem.rows._replace(weights=1.0 * (np.arange(len(T)) < 4)[:, None])
    )
    assert covariance(information(few, evaluate(few, point, 1.0)))[1]


@given(seeds, st.integers(3, 40))
def test_pooled_rows_have_the_samples_sum_of_squares_for_any_polynomial(seed, size):
    random = np.random.default_rng(seed)
    times = np.concatenate([np.sort(random.integers(0, 60, n)) / 30 for n in (70, 2, 31)])
    outputs, sigma = random.standard_normal((103, 2)), random.uniform(0.5, 2, (103, 2))
    outputs[random.random((103, 2)) < 0.2] = np.nan
    rows = as_rows(times, np.isin(np.arange(103), [0, 70, 72]), outputs, sigma, [Gaussian()] * 2)
    short, curve = pooled(rows, size, 4), np.polynomial.Polynomial(random.standard_normal(4))
    squares = ((short.weights * (short.values - curve(short.times)[:, None])) ** 2).sum(axis=0)
    expected = np.nansum(((outputs - curve(times)[:, None]) / sigma) ** 2, axis=0)
    np.testing.assert_allclose(squares + short.rest, expected, rtol=1e-6)
    assert short.starts.sum() == 3


@given(seeds, st.sampled_from([None, 1, 3, 50]))
def test_segments_hold_each_row_once_in_its_own_record(seed, length):
    starts = np.append(True, np.random.default_rng(seed).random(79) < 0.06)
    segments = cut(starts, length)
    np.testing.assert_array_equal(segments.by_row(segments.rows), np.arange(80))
    assert (np.cumsum(starts)[segments.rows] == 1 + segments.record[:, None]).all()
    np.testing.assert_array_equal(segments.rows[segments.firsts, 0], np.flatnonzero(starts))
