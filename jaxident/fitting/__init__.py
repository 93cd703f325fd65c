"""One fit of measured data: checked input, float64, and a result that explains itself."""

from jaxident.fitting.bootstrap import Bootstrap
from jaxident.fitting.fit import fit
from jaxident.fitting.result import Fit, load_fit

__all__ = ["Bootstrap", "Fit", "fit", "load_fit"]
