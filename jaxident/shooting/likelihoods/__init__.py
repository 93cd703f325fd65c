"""The noise on one output: its loss, weights, scale and draws.

Each likelihood is one class with the interface of `Likelihood`. All else asks these objects, and
never their names.
"""

from jaxident.shooting.likelihoods.additive import Gaussian, LogNormal, StudentT
from jaxident.shooting.likelihoods.base import Likelihood, Match, NoiseLevel, Weighing
from jaxident.shooting.likelihoods.counts import NegativeBinomial, Poisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Gaussian, StudentT, LogNormal, Poisson, NegativeBinomial)
}

__all__ = ["LIKELIHOODS", "Gaussian", "Likelihood", "Match", "NoiseLevel", "StudentT", "Weighing"]
