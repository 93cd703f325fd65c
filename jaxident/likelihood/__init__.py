"""Maximum likelihood as users meet it: for one record, for a batch, and as a landscape."""

from jaxident.estimators.shooting.settings import LIKELIHOODS, Refinement
from jaxident.likelihood.landscape import Landscape
from jaxident.likelihood.refined import Refined

__all__ = ["LIKELIHOODS", "Landscape", "Refined", "Refinement"]
