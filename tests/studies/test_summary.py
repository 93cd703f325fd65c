from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxident.studies.kernels import Trials
from jaxident.studies.leading import Leading
from jaxident.studies.specification.description import Cell, Header
from jaxident.studies.summary import Tally, statistics, tally

TRUTH = np.array([3.0, -4.0])


def summarise(trials, cuts=()):
    cell = Cell("m", 10, "noise", None, None, {}, "full", 0, [0.5, 2.0])
    header = Header({}, {}, dict(zip("ab", TRUTH, strict=True)), [cell] * len(trials.status))
    ends = [0, *sorted(cuts), trials.status.shape[1]]
    parts, leading = [], Leading()
    for start, stop in pairwise(ends):
        parts.append(tally(trials.take(slice(start, stop)), header))
        leading.add(header, start, trials.take(slice(start, stop)))
    return statistics(header, reduce(Tally.merge, parts), leading.errors(header))


@given(st.integers(0, 99), st.sets(st.integers(1, 299), max_size=6), st.sampled_from([0, 1e6]))
def test_merged_chunks_give_the_statistics_of_the_successful_trials(seed, cuts, bias):
    random = np.random.default_rng(seed)
    estimate = TRUTH[:, None] + bias + random.standard_t(5, (1, 2, 300))
    status = random.choice(np.array([0, 0, 0, 2, 77, -1], np.int8), (1, 300))
    estimate[:, :, status[0] == 2] = np.nan
    found = {k: v[0] for k, v in summarise(Trials(estimate, status), cuts).items()}
    errors = estimate[0][:, status[0] == 0] - TRUTH[:, None]
    count, rmse = errors.shape[1], np.sqrt((errors**2).mean(axis=1))
    expected = {
        "failed": 300 - count,
        "bias": errors.mean(axis=1),
        "median_bias": np.median(errors, axis=1),
        "deviation": errors.std(axis=1, ddof=1),
        "rmse": rmse,
        "rmse_error": (errors**2).std(axis=1, ddof=1) / (2 * rmse * count**0.5),
        "relative_rmse": rmse / [3, 4],
        "total_relative_rmse": np.linalg.norm(rmse) / 5,
        "cramer_rao_ratio": rmse / [0.5, 2],
        "mae": np.linalg.norm(errors, axis=0).mean(),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-7, err_msg=name)


def test_monte_carlo_errors_match_the_spread_between_repeated_studies():
    estimate = TRUTH[:, None] + 0.7 + np.random.default_rng(0).laplace(size=(1500, 2, 500))
    stderr, degrees = np.ones_like(estimate), np.full((1500, 500), np.inf)
    found = summarise(Trials(estimate, np.zeros((1500, 500), np.int8), stderr, degrees))
    for name in (name for name in found if f"{name}_error" in found):
        spread, claimed = found[name].std(axis=0), found[f"{name}_error"].mean(axis=0)
        np.testing.assert_allclose(claimed, spread, rtol=0.07, err_msg=name)


def test_coverage_uses_the_t_law():
    estimate = TRUTH[:, None] + np.random.default_rng(0).standard_t(3, (1, 2, 20_000))
    status, degrees = np.zeros((1, 20_000), np.int8), np.full((1, 20_000), 3.0)
    found = summarise(Trials(estimate, status, np.ones_like(estimate), degrees))
    assert found["coverage"] == pytest.approx(0.95, abs=0.005)


def test_a_cell_with_no_success_has_no_statistics():
    found = summarise(Trials(np.ones((1, 2, 4)), np.ones((1, 4), np.int8)), [2])
    assert found.pop("failed") == 4
    assert all(np.isnan(value).all() for name, value in found.items() if name != "cramer_rao")
