"""The README's fit as a SciPy user would write it. It is given a guess 10 % off."""

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import curve_fit

t = np.linspace(0, 10, 1000)
x = np.exp(-0.2 * t) * np.cos(3 * t) + np.random.default_rng(0).normal(0, 0.02, t.size)


def position(t: np.ndarray, k: float, c: float, x0: float, v0: float) -> np.ndarray:
    return odeint(lambda s, _: [s[1], -k * s[0] - c * s[1]], [x0, v0], t)[:, 0]


if __name__ == "__main__":
    params, covariance = curve_fit(position, t, x, [9.9, 0.44, 1.1, -0.22])
    print(params, np.sqrt(np.diag(covariance)))
