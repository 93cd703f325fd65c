"""The tail that ridge cuts off under atomic noise, from every one of the 2^n outcomes.

Each sample is y + (e + y) or y - (e + y) = -e, so a window of the second kind has features of
size e. The probabilities are exact: nothing is drawn at random.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxident as ji
from experiments.output import log_panels, parser_for, print_table, save
from jaxident.estimators.filtered.ridge import solve_ridge
from jaxident.estimators.filtered.rows import regression_rows
from jaxident.filters import paper_kernels

SYSTEM = ji.System("x'' = a*sin(x) + b*x'", {"a": -1, "b": -0.2}, (1.5, 0), 6)
SAMPLES, WINDOW = 16, 4
OFFSETS, DRAWN_OFFSET = (1e-2, 1e-4, 1e-6), 1e-4
RIDGES = np.array([0, 0.1, 0.5])
# A singular value below this is rounding.
SINGULAR = 1e-13


@jax.jit
@jax.vmap
def outcome(record: jax.Array) -> jax.Array:
    """For each ridge, the norm of the pseudoinverse and of the error; infinite if singular."""
    steps = (SYSTEM.duration / SAMPLES) ** np.arange(3)
    derivatives = record.reshape(-1, 1, WINDOW) @ (paper_kernels(WINDOW, 2).T / steps)
    rows = len(derivatives)
    features, targets = regression_rows(
        SYSTEM.model, derivatives, jnp.zeros((rows, 0)), jnp.zeros(rows)
    )
    least = jnp.hypot(jnp.linalg.svd(features[:, 0], compute_uv=False)[-1], RIDGES)
    params, _ = solve_ridge(features[:, 0], targets[:, 0], RIDGES)
    errors = jnp.linalg.norm(params - np.array([SYSTEM.params]), axis=1)
    return jnp.where(least > SINGULAR, jnp.stack([1 / least, errors]), jnp.inf)


def every_outcome(offset: float) -> np.ndarray:
    """Sorted norms, by ridge, quantity and outcome."""
    signs = 2.0 * (np.arange(2**SAMPLES)[:, None] >> np.arange(SAMPLES) & 1) - 1
    with jax.enable_x64(True):
        truth = np.asarray(SYSTEM.solve(SYSTEM.times(SAMPLES)).outputs)[:, 0]
        return np.sort(np.asarray(outcome(truth + signs * (offset + truth))).T)


def main() -> None:
    options = parser_for(__doc__).parse_args()
    titles = ["Norm of the pseudoinverse", "Length of the parameters' error"]
    figure, panels = log_panels(titles, "size", "probability of this size or more")
    chances, rows = 1 - np.arange(2**SAMPLES) / 2**SAMPLES, []
    for offset in OFFSETS:
        for ridge, norms in zip(RIDGES, every_outcome(offset), strict=True):
            inverses, errors = norms[:, np.isfinite(norms[0])]
            sizes = (inverses[-1], np.median(errors), errors.mean(), errors[-1])
            singular = str(2**SAMPLES - len(errors))
            rows.append([f"{offset:g}", f"{ridge:g}", singular, *(f"{s:.3g}" for s in sizes)])
            if offset == DRAWN_OFFSET:
                for panel, values in zip(panels, norms, strict=True):
                    panel.step(values, chances, label=f"ridge {ridge:g}")
    panels[1].set_xlim(left=1)
    panels[1].legend(title=f"e = {DRAWN_OFFSET:g}")
    save(figure, options.out, "theory-tail")
    header = ["e", "Ridge", "Singular outcomes", "Largest pseudoinverse"]
    print_table([*header, "Median error", "Mean error", "Largest error"], rows)


if __name__ == "__main__":
    main()
