import gc
import os
import tempfile
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

import jaxident as ji
from jaxident.numerics.compilation import quick_options

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do, more slowly")


def pytest_configure(config):
    """Compilation is most of the tests' time, so make it quick and share it within one run."""
    gc.set_threshold(50_000, 20, 100)
    # Each worker has its own cache, since JAX does not write entries atomically.
    cache = tempfile.TemporaryDirectory(prefix="jaxident-tests-")
    config.add_cleanup(cache.cleanup)
    settings = {"compilation_cache_dir": cache.name, "persistent_cache_min_compile_time_secs": 0.05}
    if not config.getoption("optimised"):
        settings["disable_most_optimizations"] = True
        if quick_options():  # XLA knows the flag; it reaches workers and child processes
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    for name, value in settings.items():
        os.environ[f"JAX_{name.upper()}"] = str(value)
        jax.config.update(f"jax_{name}", value)


@pytest.fixture(scope="session")
def measurements():
    """The folder of real measurements, which belong to others and are not in the repository."""
    if not (folder := os.environ.get("JAXIDENT_DATA")):
        pytest.skip("no real measurements: set JAXIDENT_DATA to their folder")
    assert Path(folder).is_dir(), f"JAXIDENT_DATA is {folder}, which is no folder"
    return Path(folder)


@pytest.fixture(scope="session")
def known_fit():
    """Makes a `Fit` with given parameters, for tests of what is done with one."""

    def make(equation, covariance=None, **params):
        model = ji.Model.parse(equation)
        covariance = 1e-4 * np.eye(len(params)) if covariance is None else np.array(covariance)
        ordered = {name: float(params[name]) for name in model.parameters}
        return ji.Fit(model, ordered, covariance, True, [], "given", {}, samples=100, records=1)

    return make
