"""The first-moment bound beside the measured error, on systems where every hypothesis holds.

Both use the paper's schedules for window and ridge, and Gaussian noise of deviation 0.01.
"""

import numpy as np

import jaxident as ji
from experiments.output import log_panels, parser_for, print_table, save
from experiments.paper.theory_schedules import SAMPLES, SINE, scheduled_study
from jaxident.simulation import Noise
from jaxident.theory import Holder

SYSTEMS = (
    (SINE, Holder(1)),
    (ji.System("x' = a*sqrt(abs(x))", {"a": 2}, [1], 2), Holder(1, exponent=0.5)),
)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    options = parser.parse_args()
    titles = [f"{system.model.text}, exponent {holder.exponent:g}" for system, holder in SYSTEMS]
    figure, panels = log_panels(titles, "samples n", "mean absolute error")
    rows = []
    for panel, (system, holder) in zip(panels, SYSTEMS, strict=True):
        result = scheduled_study(system, Noise(deviation=0.01), holder, "paper", options.trials)
        if not result.slopes[0]["hypotheses_hold"]:
            raise SystemExit(f"A hypothesis fails for {system.model.text}:\n{result}")
        bound, error = result.statistics["bound"], result.statistics["mae"]
        # The mean size of a Gaussian error whose deviation is the Cramér–Rao bound.
        floor = np.sqrt(2 / np.pi) * result.statistics["cramer_rao"][:, 0]
        curves = {"proved bound": bound, "measured": error, "efficient estimator": floor}
        for label, values in curves.items():
            panel.plot(SAMPLES, values, "o-", label=label)
        for cell, *sizes in zip(result.to_dict()["cells"], *curves.values(), strict=True):
            numbers = (f"{size:.3g}" for size in (cell["ridge"], *sizes))
            settings = [f"`{system.model.text}`", f"{cell['samples']:,}", f"{cell['window']:,}"]
            rows.append([*settings, *numbers, f"{sizes[0] / sizes[1]:.0f}"])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, options.out, "theory-bound")
    header = ["System", "n", "Window", "Ridge", "Bound", "Measured", "Efficient"]
    print_table([*header, "Bound / measured"], rows)


if __name__ == "__main__":
    main()
