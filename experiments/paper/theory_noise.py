"""Error against the sample count under Gaussian, Student t and atomic noise.

The window follows the paper's schedule. So does the ridge, where the theorem allows it.
"""

import jaxident as ji
from experiments.output import log_panels, parser_for, print_table, save
from experiments.paper.theory_schedules import SAMPLES, SINE, scheduled_study
from jaxident.simulation import Noise
from jaxident.theory import Holder

NOISES = {
    "Gaussian": Noise(deviation=0.1),
    "Student t, 3 degrees": Noise("student-t", deviation=0.1, degrees_of_freedom=3),
    "atomic": Noise("atomic", offset=0.01),
}
SYSTEMS = (
    (SINE, "paper"),
    (ji.System("x'' = a*sin(x) + b*x'", {"a": -1, "b": -0.2}, (1.5, 0), 6), 0.1),
)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    titles = [str(system.model.text) for system, _ in SYSTEMS]
    figure, panels = log_panels(titles, "samples n", "mean absolute error")
    rows = []
    for panel, (system, ridge) in zip(panels, SYSTEMS, strict=True):
        for (name, noise), style in zip(NOISES.items(), ("o-", "x--", "s-"), strict=True):
            result = scheduled_study(system, noise, Holder(1), ridge, options.trials)
            errors, fit = result.statistics["mae"], result.slopes[0]
            panel.plot(SAMPLES, errors, style, label=name)
            proved = "-" if fit["proved_slope"] is None else f"{fit['proved_slope']:.3f}"
            slopes = f"{fit['slope']:.3f} ± {fit['slope_error']:.3f}", proved
            rows.append([f"`{system.model.text}`", name, *(f"{e:.3g}" for e in errors), *slopes])
    panels[0].legend()
    save(figure, options.out, "theory-noise")
    print_table(["System", "Noise", *(f"n = {n:,}" for n in SAMPLES), "Slope", "Proved"], rows)


if __name__ == "__main__":
    main()
