"""The README's figure: one noisy record, and two estimators' scatter over many such records."""

import numpy as np
from matplotlib.figure import Figure

import jaxident as ji
from experiments.output import parser_for, save
from experiments.problems import PAPER

METHODS = {
    "the paper's, window 200": {"name": "plug-in", "window": 200, "ridge": 1.0},
    "the default": {"name": "weak-form"},
}


def main() -> None:
    out = parser_for(__doc__).parse_args().out
    system, noise = PAPER.system, ji.Noise(deviation=PAPER.noise)
    study = ji.Study(system, noise=noise, samples=PAPER.samples, methods=[*METHODS.values()])
    estimates = ji.run_study(study, trials=400).dataset.estimate.values
    record = PAPER.noisy(PAPER.clean(), 0.01, 0)

    figure = Figure((11, 3.4), layout="constrained")
    signal, wide, close = figure.subplots(1, 3)
    signal.plot(record["t"], record["x"], color="0.25", linewidth=0.8)
    signal.set(xlabel="t", ylabel="x", title="One record of Van der Pol")
    for label, (first, second) in zip(METHODS, estimates, strict=True):
        wide.plot(first, second, ".", markersize=3, label=label)
    close.plot(*estimates[1], ".", markersize=3, color="C1")
    for panel, title in ((wide, "Estimates from 400 records"), (close, "The default, magnified")):
        panel.plot(*system.params, "k+", markersize=9, label="truth" if panel is wide else None)
        panel.set(xlabel="theta1", ylabel="theta2", title=title)

    bound = ji.theory.cramer_rao(system, system.times(PAPER.samples), noise)
    angle = np.linspace(0, 2 * np.pi, 200)
    radius = np.sqrt(-2 * np.log(0.05))
    ellipse = radius * np.linalg.cholesky(bound) @ [np.cos(angle), np.sin(angle)]
    close.plot(
        *(ellipse + np.array(system.params)[:, None]),
        "k",
        linewidth=0.7,
        label="Cramér–Rao bound, 95 %",
    )
    figure.legend(frameon=False, loc="outside lower right", ncols=4, markerscale=1.5)
    save(figure, out, "scatter")


if __name__ == "__main__":
    main()
