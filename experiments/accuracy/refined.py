"""The default fit, refined, on WENDy's five problems: its error over the Cramér–Rao bound."""

import argparse

import numpy as np

import jaxident as ji
from experiments.output import print_table
from experiments.problems import WENDY


def rows(name: str, levels: list[float], trials: int) -> list[list[str]]:
    problem = WENDY[name]
    noise = [ji.Noise(ratio=level) for level in levels]
    study = ji.Study(
        problem.system, noise=noise, samples=problem.samples, methods=["refined"], trials=trials
    )
    found = ji.run_study(study, progress=False).statistics
    bound = np.linalg.norm(found["cramer_rao"], axis=1)
    ratio, error = found["total_rmse"] / bound, found["total_rmse_error"] / bound
    return [
        [
            name,
            f"{level:.0%}",
            f"{ratio[i]:.2f} ± {error[i]:.2f}",
            f"{found['coverage'][i].mean():.1%}",
            str(found["failed"][i]),
        ]
        for i, level in enumerate(levels)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=WENDY, default=list(WENDY))
    parser.add_argument("--levels", nargs="+", type=float, default=[0.02, 0.1], help="of noise")
    options = parser.parse_args()
    header = ["Problem", "Noise", "RMSE over the bound", "Coverage", f"Failed, of {options.trials}"]
    print_table(
        header, [row for name in options.only for row in rows(name, options.levels, options.trials)]
    )


if __name__ == "__main__":
    main()
