"""The kernel that is special to the paper's estimator, against `PlugIn.estimate` itself."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.filters import paper_kernels
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.kernels import AnyMethod, TrialSource
from jaxident.studies.kernels.blocks import design_blocks

MIXED = ji.System(
    "x'' = -a*x - y*x' + b*u(t); y' = -a*y + c*x^2 + sin(t)",
    {"a": 2, "b": 1, "c": 0.7},
    [1, 0, 0.5],
    6,
    inputs={"u": "cos(3*t)"},
)
WIDE = ji.System(
    ji.Model.from_features(lambda state, inputs, t: jnp.cos(jnp.arange(6) * t) * state[0], 1),
    [-0.2, 1, 0.5, -0.4, 0.3, 0.6],
    [1],
    6,
)


def rising(s):
    return 1 + s


CASES = {
    "blocks": (
        MIXED,
        ji.Noise(deviation={"x": 0.01, "y": 0.03}, profile="1 + t"),
        [
            ji.PlugIn(30, 0.5, 10, rising),
            ji.PlugIn(110, 0.0, 40),
            ji.PlugIn(30, 0.0, 10, rising),
            ji.PlugIn(90),
        ],
    ),
    "overlapping": (WIDE, ji.Noise("laplace", deviation=0.01), [ji.PlugIn(13, 0.1, 1)]),
}


@pytest.mark.parametrize("case", CASES)
def test_equal_to_the_estimator_on_the_same_records(case):
    system, noise, methods = CASES[case]
    study = ji.Study(system, noise=noise, samples=607, methods=methods, trials=5, sampling="full")
    kernel = make_plan(study).kernels[0][0]
    assert (kernel.blocks is not None) == (case == "blocks")
    source, found = kernel.source, ji.run_study(study).dataset.estimate.values

    @jax.jit
    def estimates(noise):
        record = ji.Record(source.times, source.outputs + noise.T, source.inputs)
        return jnp.stack([m.estimate(system.model, record).params for m in methods])

    for trial, drawn in enumerate(jax.jit(TrialSource.noise)(source, np.arange(5, dtype="u4"))):
        np.testing.assert_allclose(found[..., trial], estimates(drawn), rtol=1e-8)


@given(
    size=st.integers(12, 30),
    shapes=st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=3),
    order=st.integers(1, 3),
    weight=st.sampled_from([None, rising]),
)
def test_drawn_moments_give_all_filters_their_exact_covariance(size, shapes, order, weight):
    samples = 9 * size + 5
    scale = np.random.default_rng(size).uniform(0, 2, (samples, 1))
    kernels = [paper_kernels(span * size, order, weight) for span, _ in shapes]
    strides = [hop * size for _, hop in shapes]
    source = TrialSource(None, None, None, None, None, scale)
    blocks = design_blocks(kernels, strides, source, draw_directly=True)
    on_samples, on_moments = [], []
    for kernel, stride, weigh in zip(kernels, strides, blocks.filters, strict=True):
        for window, first in enumerate(range(0, samples - kernel.shape[1] + 1, stride)):
            row = np.zeros((order + 1, samples))
            row[:, first : first + kernel.shape[1]] = kernel
            on_samples.append(row * scale.T)
            weights = np.zeros((order + 1, blocks.root.shape[-1], len(blocks.basis)))
            weights[:, window * weigh.hop :][:, : weigh.weights.shape[1]] = weigh.weights
            on_moments.append(np.einsum("dbk,lkb->dlb", weights, blocks.root[:, :, 0]))
    exact, drawn = (
        np.vstack(rows).reshape(len(rows) * (order + 1), -1) for rows in (on_samples, on_moments)
    )
    sizes = np.linalg.norm(exact, axis=1, keepdims=True)
    exact, drawn = exact / sizes, drawn / sizes
    np.testing.assert_allclose(drawn @ drawn.T, exact @ exact.T, atol=1e-10)


def test_varying_variance_is_drawn_directly_with_the_same_law(small):
    study = dataclasses.replace(small, noise=ji.Noise(deviation=0.01, profile="0.1 + t^2/10"))
    direct, full = (
        ji.run_study(study, trials=20_000, sampling=s).summary for s in ("auto", "full")
    )
    assert set(direct.sampling.values) == {"moments"}
    for name in ("bias", "deviation"):
        error = np.hypot(direct[f"{name}_error"].values, full[f"{name}_error"].values)
        assert (abs(direct[name].values - full[name].values) < 4 * error).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"noise": ji.Noise("uniform", deviation=0.02)},
        {"methods": {"name": "plug-in", "window": [20, 33]}},
        {"methods": {"name": "plug-in", "window": 20, "weight": "sqrt(s)"}},
    ],
    ids=str,
)
def test_moments_are_not_drawn_where_that_would_be_inexact(small, changes):
    cells = make_plan(dataclasses.replace(small, **changes)).header.cells
    assert {cell.sampling for cell in cells} == {"full"}


def test_missing_samples_go_to_the_estimator_itself(small):
    noise = ji.Noise(lambda key, times, outputs: jnp.where(times == times[7], jnp.nan, 0))
    plan = make_plan(dataclasses.replace(small, noise=noise))
    assert [type(kernel) for kernel, _ in plan.kernels] == [AnyMethod] * 2


def test_each_cell_of_a_grid_is_its_own_study(small):
    methods = {"name": "plug-in", "ridge": [0.01, 3], "window": ["n/20", "n/10"]}
    noises = [ji.Noise(deviation=0.1), small.noise[0]]
    grid = ji.run_study(dataclasses.replace(small, methods=methods, noise=noises)).dataset
    assert grid.window.values.tolist() == [20, 40] * 4
    assert grid.ridge.values.tolist() == [0.01, 0.01, 3, 3] * 2
    np.testing.assert_allclose(grid.estimate[4:6], ji.run_study(small).dataset.estimate, rtol=1e-10)
    strong = dataclasses.replace(small, methods=[ji.PlugIn(20, 3.0), ji.PlugIn(40, 3.0)])
    np.testing.assert_allclose(grid.estimate[6:], ji.run_study(strong).dataset.estimate, rtol=1e-10)
