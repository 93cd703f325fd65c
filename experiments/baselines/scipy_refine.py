"""Two-step maximum likelihood as a SciPy user would write it.

Usage: python -m experiments.baselines.scipy_refine [TRIALS]
"""

import sys
import time

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from experiments.baselines.numpy_study import (
    SAMPLES,
    SIGMA,
    START,
    THETA,
    TIMES,
    estimate,
    kernels,
    truth,
)


def refine(z: np.ndarray) -> np.ndarray:
    """Fits parameters and start. The true start seeds the search, which favours this baseline."""

    def residual(q: np.ndarray) -> np.ndarray:
        def field(s: np.ndarray, _: float) -> tuple[float, float]:
            return s[1], q[0] * (1 - s[0] ** 2) * s[1] + q[1] * s[0]

        return odeint(field, q[2:], np.r_[0, TIMES], rtol=1e-9, atol=1e-9)[1:, 0] - z

    guess = np.r_[estimate(z[None], kernels(200))[0], START]
    # The default difference step drowns in the integrator's error and quadruples the time.
    return least_squares(residual, guess, x_scale="jac", diff_step=1e-5, ftol=1e-7).x[:2]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    records = truth() + SIGMA * np.random.default_rng(0).standard_normal((trials, SAMPLES))
    began = time.perf_counter()
    errors = np.array([refine(z) for z in records]) - THETA
    print(f"{(time.perf_counter() - began) / trials:.4f} s a trial")
    print("RMSE", np.sqrt((errors**2).mean(axis=0)))
