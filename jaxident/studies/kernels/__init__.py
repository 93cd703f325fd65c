"""Pure functions from trial numbers to estimates: what runs on the devices."""

from jaxident.studies.kernels.base import Kernel, Trials, TrialSource
from jaxident.studies.kernels.general import AnyMethod
from jaxident.studies.kernels.plug_in import PlugInGrid, plug_in_grid

__all__ = ["AnyMethod", "Kernel", "PlugInGrid", "TrialSource", "Trials", "plug_in_grid"]
