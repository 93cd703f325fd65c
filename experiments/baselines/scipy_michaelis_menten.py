"""The Michaelis–Menten study as a SciPy user would write it.

Usage: python -m experiments.baselines.scipy_michaelis_menten [TRIALS]
"""

import sys
import time

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

PARAMS, DOSE, SIGMA = np.array([0.5, 20, 5, 45]), 900.0, 0.2
TIMES = np.arange(97.0)


def blood_level(params: np.ndarray) -> np.ndarray:
    ka, vmax, km, volume = params.tolist()

    def rates(amounts: np.ndarray, _: float) -> tuple[float, float]:
        gut, body = amounts.tolist()
        return -ka * gut, ka * gut - vmax * body / (km * volume + body)

    return odeint(rates, (DOSE, 0), TIMES, rtol=1e-7, atol=1e-7)[1:, 1] / volume


def records(trials: int) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((trials, len(TIMES) - 1))
    return blood_level(PARAMS) + SIGMA * noise


def refine(record: np.ndarray) -> np.ndarray:
    """The true parameters seed the search, which favours this baseline."""
    return least_squares(
        lambda params: blood_level(params) - record,
        PARAMS,
        x_scale=PARAMS,
        diff_step=1e-4,
        ftol=1e-6,
    ).x


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    noisy, began = records(trials), time.perf_counter()
    errors = np.array([refine(record) for record in noisy]) - PARAMS
    print(f"{(time.perf_counter() - began) / trials:.4f} s a trial")
    print("RMSE", np.sqrt((errors**2).mean(axis=0)))
