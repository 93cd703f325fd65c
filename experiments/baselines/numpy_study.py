"""The paper's Van der Pol study as a careful NumPy user would write it.

Usage: python -m experiments.baselines.numpy_study [TRIALS]
"""

import sys
import time
from math import factorial

import numpy as np
from scipy.integrate import solve_ivp

THETA = np.array([40.0, -400.0])
START = np.array([1.0, 20.0])
SAMPLES, SIGMA, RIDGE, WINDOWS = 10_000, 0.01, 1.0, (50, 100, 200, 400)
TIMES = np.arange(1, SAMPLES + 1) / SAMPLES
BATCH = 50  # trials at a time; keeps the noise in cache


def truth() -> np.ndarray:
    def field(_: float, s: np.ndarray) -> list[float]:
        return [s[1], THETA[0] * (1 - s[0] ** 2) * s[1] + THETA[1] * s[0]]

    return solve_ivp(field, (0, 1), START, "DOP853", TIMES, rtol=1e-12, atol=1e-12).y[0]


def kernels(window: int) -> np.ndarray:
    """Row d estimates derivative d from one window."""
    s = np.arange(1, window + 1) / window
    p = np.linalg.qr(np.vander(s, 3, increasing=True))[0].T
    span = window / SAMPLES
    return np.stack([factorial(d) * p[d] / (p[d] @ s**d) / span**d for d in range(3)])


def estimate(z: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """One estimate for each row of z."""
    x, v, a = np.moveaxis(z.reshape(len(z), -1, kernel.shape[1]) @ kernel.T, -1, 0)
    phi = np.stack([(1 - x * x) * v, x], axis=1)
    gram = phi @ phi.transpose(0, 2, 1) + RIDGE**2 * np.eye(2)
    return np.linalg.solve(gram, phi @ a[..., None])[..., 0]


def study(y: np.ndarray, trials: int) -> np.ndarray:
    """Estimates, shaped (window, trial, parameter)."""
    rng, bank, batches = np.random.default_rng(0), [kernels(w) for w in WINDOWS], []
    for done in range(0, trials, BATCH):
        z = rng.standard_normal((min(BATCH, trials - done), SAMPLES))
        z *= SIGMA
        z += y
        batches.append([estimate(z, kernel) for kernel in bank])
    return np.concatenate(batches, axis=1)


if __name__ == "__main__":
    y, began = truth(), time.perf_counter()
    errors = study(y, int(sys.argv[1]) if len(sys.argv) > 1 else 10_000) - THETA
    print(f"{time.perf_counter() - began:.2f} s")
    for window, rmse in zip(WINDOWS, np.sqrt((errors**2).mean(axis=1)), strict=True):
        print(f"N={window:<4} RMSE {rmse[0]:.2f} {rmse[1]:.2f}")
