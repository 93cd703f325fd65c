"""Windows too long for the equation's own oscillation, as where a ring-down sinks into noise.

The samples there look like one polynomial, but a polynomial cannot go on ringing, and its failure
to do so passes for error in the equation.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxident.estimators.weak_form.mesh import Mesh, Windows
from jaxident.estimators.weak_form.solution import Solution
from jaxident.model import Model, Record
from jaxident.numerics.compilation import on_host


def divide_ringing(
    model: Model, record: Record, windows: Windows, mesh: Mesh, solution: Solution, degree: int
) -> Windows:
    """Divide the windows that span more radians than their `degree`, about doubling their count.

    The shortest go first: they lie next to the motion, and a long rest need not be followed.
    """
    count, times = len(windows.left), np.asarray(record.times)
    middle = (np.asarray(mesh.left) + np.asarray(mesh.right)) // 2
    means = np.asarray(solution.coefficients)[..., 0]
    jacobians = on_host(_jacobians)(
        model, solution.estimate.params, means, np.asarray(record.inputs)[middle], times[middle]
    )
    rates = np.linalg.eigvals(np.nan_to_num(np.asarray(jacobians)[:count], posinf=0, neginf=0))
    radians = rates.imag.max(axis=1) * (times[windows.right] - times[windows.left])
    wanted = np.minimum(np.ceil(2 * radians / degree), windows.right - windows.left)
    added = np.where(radians > degree, wanted - 1, 0).astype(int)
    order = np.argsort(added, kind="stable")
    added[order[np.cumsum(added[order]) - added[order] > count]] = 0
    return windows.divide(1 + added)


def _jacobians(
    model: Model, params: Array, states: Array, inputs: Array, times: Array
) -> Float[Array, "windows states states"]:
    slope = jax.jacfwd(model.vector_field, 1)
    return jax.vmap(slope, (None, 0, 0, 0))(params, states, inputs, times)
