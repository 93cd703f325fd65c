"""The cells that choose their own terms, and the axis of terms that they share."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxident.discovery.method import Discover, expand
from jaxident.estimators import Estimator
from jaxident.model import Estimate, Model
from jaxident.simulation import System
from jaxident.studies.kernels.base import NOT_OFFERED, Trials
from jaxident.studies.kernels.general import AnyMethod


class ChoosingTerms(AnyMethod):
    """`terms` names those of the whole study."""

    terms: tuple[str, ...] = eqx.field(static=True)

    def cpu_shape(self) -> tuple[int, int]:
        return 1, 1

    def _results(self, found: Estimate) -> Trials:
        places = np.array([self.terms.index(name) for name in _names(self.method, self.model)])
        chosen = jnp.full((len(self.terms), len(found.status)), NOT_OFFERED, jnp.int8)
        chosen = chosen.at[places].set(found.diagnostics["chosen"].T.astype(jnp.int8))
        return super()._results(found)._replace(chosen=chosen[None])


def true_terms(methods: Iterable[Estimator], system: System) -> dict[str, bool]:
    """Each term that any of `methods` may choose, and whether the system has it."""
    model, found = system.model, {}
    for method in (each for each in methods if isinstance(each, Discover)):
        holds = expand(model, method.library(model)).holds(system.params)
        found |= dict(zip(_names(method, model), holds.tolist(), strict=True))
    return found


def _names(method: Estimator, model: Model) -> list[str]:
    assert isinstance(method, Discover)
    library = method.library(model)
    return ["{1} in {0}".format(*library.label(term)) for term in range(library.size)]
