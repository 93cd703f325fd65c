"""The search among sets of columns, against least squares on every set."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxident.discovery.subsets import Subsets

SIZE = 7


def problem(seed):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(30, SIZE)) + 2 * random.normal(size=(30, 1))
    columns /= np.linalg.norm(columns, axis=0)
    target = columns[:, :3] @ random.normal(0, 60, 3) + random.normal(size=30)
    return Subsets(columns, target, random.uniform(4, 10, SIZE))


def score(subsets, terms):
    columns = subsets.columns[:, sorted(terms)]
    left = subsets.target - columns @ np.linalg.lstsq(columns, subsets.target)[0]
    return left @ left + subsets.costs[sorted(terms)].sum()


@given(st.integers(0, 1000), st.frozensets(st.integers(0, SIZE - 1)))
def test_each_move_changes_the_score_as_a_fresh_fit_does(seed, terms):
    subsets = problem(seed)
    own, add, drop, swap = subsets.moves(terms)
    assert own == pytest.approx(score(subsets, terms))
    for place, leaves in enumerate(sorted(terms)):
        assert own + drop[place] == pytest.approx(score(subsets, terms - {leaves}))
    for enters in set(range(SIZE)) - terms:
        assert own + add[enters] == pytest.approx(score(subsets, terms | {enters}))
        for place, leaves in enumerate(sorted(terms)):
            swapped = terms - {leaves} | {enters}
            assert own + swap[place, enters] == pytest.approx(score(subsets, swapped))


@given(st.integers(0, 1000))
def test_the_search_finds_the_best_of_all_sets(seed):
    subsets = problem(seed)
    every = (set(c) for n in range(SIZE + 1) for c in itertools.combinations(range(SIZE), n))
    best = min(every, key=lambda terms: score(subsets, terms))
    assert subsets.explore(frozenset()) == best
