import os
import subprocess
import sys

import pytest

# In a process of its own, since pytest's may hold locks that a fork would copy.
PROGRAM = """
import multiprocessing, numpy as np, jaxident as ji

t = np.linspace(0, 10, 50)
data = {"t": t, "x": 5 * np.exp(-0.3 * t) + np.random.default_rng(0).normal(0, 0.01, 50)}

def fit(equation, refine):
    try:
        return round(ji.fit(equation, data, refine=refine).params["k"], 2)
    except RuntimeError as error:
        return error

fit("x' = -k*x", True)
with multiprocessing.get_context("fork").Pool(1) as pool:
    for case in (("x' = -k*x", True), ("x' = -k*x^n", False), ("x' = -k*x", False)):
        print(pool.apply_async(fit, case).get(60))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the system cannot fork")
def test_a_forked_worker_names_spawn_where_it_would_hang_and_fits_where_it_can():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    compiled_before, new, by_numpy = done.stdout.splitlines()
    assert "spawn" in compiled_before
    assert "spawn" in new
    assert by_numpy == "0.3"
