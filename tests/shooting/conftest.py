import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxident as ji


class Guess(ji.Estimator):
    """A first step that costs no compilation and gives no states."""

    params: np.ndarray

    def estimate(self, model, record):
        params = jnp.asarray(self.params, record.outputs.dtype)
        return ji.Estimate(params, jnp.eye(len(params), dtype=params.dtype), jnp.int32(0))


def integrate(field, start, times, method="DOP853"):
    span = times[0], times[-1]
    found = solve_ivp(lambda t, x: field(t, *x), span, start, method, times, rtol=1e-10, atol=1e-12)
    return found.y


class Oscillator:
    """One record that many tests share, so that they share its compiled programs too."""

    equation = "x'' = -k*x - c*x' - b*x^3"
    truth = np.array([4, 0.2, 1, 1.5, 0])  # the parameters, then the start
    guess = Guess(np.array([3.8, 0.25, 1.1]))
    times = np.linspace(0, 12, 1000)

    def __init__(self):
        self.clean = self.solve(self.truth)
        self.noise = 0.02 * np.random.default_rng(0).standard_normal(len(self.times))
        self.x = self.clean + self.noise
        self.best = self.least_squares(lambda q: self.solve(q) - self.x, self.truth)
        variance = 2 * self.best.cost / (len(self.x) - 5)
        self.stderr = np.sqrt(variance * np.diag(np.linalg.inv(self.best.jac.T @ self.best.jac)))

    def solve(self, q):
        return integrate(
            lambda t, x, v: (v, -q[0] * x - q[1] * v - q[2] * x**3), q[3:], self.times
        )[0]

    @staticmethod
    def least_squares(residuals, start, **options):
        return least_squares(residuals, start, diff_step=None, x_scale="jac", ftol=1e-10, **options)

    def fit(self, x=None, times=None, **options):
        data = {"t": self.times if times is None else times, "x": self.x if x is None else x}
        return ji.fit(self.equation, data, **{"method": self.guess, "refine": True} | options)


@pytest.fixture(scope="session")
def oscillator():
    return Oscillator()


@pytest.fixture(scope="session")
def guess():
    return lambda *params: Guess(np.array(params, float))


@pytest.fixture(scope="session", name="integrate")
def integrate_fixture():
    return integrate
