"""The paper's two log-likelihood figures: each parameter's slice at the other's true value."""

from pathlib import Path

import numpy as np

import jaxident as ji
from experiments.output import parser_for
from experiments.problems import PAPER
from jaxident import Landscape, Refinement
from jaxident.reports.likelihood_figures import plot_likelihood

RANGES = {"theta1": np.linspace(0, 200, 1001), "theta2": np.linspace(-4000, 0, 1001)}


def draw(out: Path) -> list[Path]:
    """Draw both figures from one noisy record, with the start known."""
    system, clean = PAPER.system, PAPER.clean()
    data = PAPER.noisy(clean, PAPER.deviation(clean), trial=0)
    known = Refinement(start=dict(zip(system.model.states, system.start, strict=True)))
    method = ji.PlugIn(window=200, ridge=1.0)
    landscape = Landscape(system.model, data, method=method, refinement=known)
    truth = dict(zip(system.model.parameters, system.params, strict=True))
    out.mkdir(parents=True, exist_ok=True)
    paths = [out / f"log-likelihood-{number}.png" for number in (1, 2)]
    for path, (name, values) in zip(paths, RANGES.items(), strict=True):
        plot_likelihood(landscape, name, values, at=truth).savefig(path, dpi=120)
    return paths


if __name__ == "__main__":
    print(*draw(parser_for(__doc__).parse_args().out), sep="\n")
