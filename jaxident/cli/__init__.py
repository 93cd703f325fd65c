"""The `jaxident` command: arguments to calls, and nothing else."""

from jaxident.cli.app import main, register
from jaxident.cli.discover import discover
from jaxident.cli.fit import fit
from jaxident.cli.study import study

register("fit", fit)
register("discover", discover)
register("study", study)

__all__ = ["main"]
