"""A SciPy user's loop over many records: `curve_fit` over `odeint`, from one central guess.

As a script, it fits each column of a CSV file of growth curves, whose first column is the time.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import curve_fit


def growth(t: np.ndarray, r: float, K: float, x0: float) -> np.ndarray:
    return odeint(lambda x, _: r * x[0] * (1 - x[0] / K), x0, t)[:, 0]


def dose(t: np.ndarray, ka: float, V: float, ke: float) -> np.ndarray:
    def rates(x: np.ndarray, _: float) -> list[float]:
        return [-ka * x[0], ka * x[0] / V - ke * x[1]]

    return odeint(rates, [100, 0], np.append(0, t))[1:, 1]


def lagged_growth(t: np.ndarray, lag: float, r: float, K: float) -> np.ndarray:
    return odeint(lambda x, now: r * x[0] * (1 - x[0] / K) if now > lag else 0, 0.02, t)[:, 0]


def ringing(t: np.ndarray, k: float, c: float, x0: float, v0: float) -> np.ndarray:
    return odeint(lambda x, _: [x[1], -k * x[0] - c * x[1]], [x0, v0], t)[:, 0]


def fit_each(
    curve: Callable[..., np.ndarray], t: np.ndarray, records: np.ndarray, guess: Sequence[float]
) -> np.ndarray:
    """NaN where it gives up."""
    found = np.full((len(records), len(guess)), np.nan)
    for row, values in zip(found, records, strict=True):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
            row[:] = curve_fit(curve, t, values, guess)[0]
    return found


if __name__ == "__main__":
    times, *wells = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, unpack=True)
    print(fit_each(growth, times, np.array(wells), [0.5, 0.6, 0.015]))
