"""The stiff stepper's order, and that its sensitivities are the step's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from jaxident.integrate.steppers import carrier, rosenbrock

START, RATE = np.array([1.0, 0.5]), 1.3


def rates(k, t, x):
    return [-k * x[0] * x[1] + jnp.sin(3 * t) * x[1], x[0] ** 2 - k**2 * x[1]]


def exact(k, h):
    return solve_ivp(lambda t, x: rates(k, t, x), (0, h), START, "DOP853", rtol=1e-13, atol=1e-15).y


@jax.jit
def step(k, h):
    bundle = jnp.stack([START, 0 * START])[..., None]
    carry = carrier(k, jnp.ones(1))
    return rosenbrock(lambda k, s, x: h * jnp.stack(rates(k, s * h, x)), carry, bundle)[0][..., 0]


def test_the_stiff_step_has_order_four_and_exact_sensitivities():
    with jax.enable_x64(True):
        errors = [np.abs(step(RATE, h)[0] - exact(RATE, h)[:, -1]).max() for h in (0.02, 0.01)]
        slope = (step(RATE + 1e-6, 0.5)[0] - step(RATE - 1e-6, 0.5)[0]) / 2e-6
        np.testing.assert_allclose(step(RATE, 0.5)[1], slope, rtol=1e-7)
    assert 4.7 < np.log2(errors[0] / errors[1]) < 5.3
