"""A user waits for each compilation, so their number is pinned."""

import contextlib

import jax
import numpy as np
import pytest

import jaxident as ji
from jaxident.numerics.compilation import quick_options


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):  # also where a cache has the program
            events.append(details)

    quick_options()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def ring_down(samples, name="x"):
    t = np.linspace(0, 10, samples)
    noise = np.random.default_rng(0).normal(0, 0.02, samples)
    return {"t": t, name: np.exp(-0.2 * t) * np.cos(3 * t) + noise}


def test_the_default_compiles_nothing_and_refinement_one_program():
    equation, data = "first'' = -k*first - c*first'", ring_down(1000, "first")
    with compilations() as events:
        assert ji.fit(equation, data).ok
        assert events == []
        assert ji.fit(equation, data, refine=True).ok
    assert len(events) == 1


@pytest.mark.parametrize(
    ("equation", "samples", "options"),
    [
        ("x''=-k*x   -c * x'  # the same", 1000, {}),
        ("x'' = -k*x - c*x'", 1000, {"bounds": {"k": (0, 100), "c": (0, None)}}),
        ("x'' = -k*x - c*x'", 1020, {}),
        ("x'' = -k*x - c*x'", 37_000, {}),
    ],
)
def test_spacing_bounds_and_length_compile_nothing_again(equation, samples, options):
    ji.fit("x'' = -k*x - c*x'", ring_down(1000), refine=True)
    with compilations() as events:
        assert ji.fit(equation, ring_down(samples), refine=True, **options).ok
    assert events == []


def test_a_search_and_its_profile_share_one_program():
    data = ring_down(200, "searched")
    with compilations() as events:
        fit = ji.fit("searched'' + 2*zeta*w*searched' + w^2*searched = 0", data)
        fit.profile(data).simulate(data)
    assert fit.ok
    assert len(events) == 1
