"""Every table and figure of Kuang and Lin (arXiv:2312.05382), with their values beside ours."""

import contextlib
import io
from pathlib import Path

import numpy as np

import jaxident as ji
from experiments.output import parser_for, print_table
from experiments.paper import likelihood_figures
from jaxident.fitting.summary import rounded
from jaxident.reports.study_figures import save_study_figures

# As printed, by window: theta1, theta2, and both together.
PRINTED_ERRORS = {
    50: (3.77, 72.74, 5305.53),
    100: (1.00, 18.45, 341.26),
    200: (0.88, 6.37, 41.37),
    400: (3.82, 13.69, 202.03),
}
PRINTED_PERCENT = {
    50: (9.43, 18.19, 18.12),
    100: (2.50, 4.61, 4.60),
    200: (2.20, 1.59, 1.60),
    400: (9.54, 3.42, 3.54),
}


def print_errors(result: ji.StudyResult) -> None:
    """The paper heads its last column RMSE, but prints the square of it."""
    found = result.statistics
    total, error = found["total_rmse"], found["total_rmse_error"]
    values, errors = np.c_[found["rmse"], total**2], np.c_[found["rmse_error"], 2 * total * error]
    _print_beside(result, PRINTED_ERRORS, values, errors, "Summed mean squared error")


def print_relative_errors(result: ji.StudyResult) -> None:
    values, errors = (
        100 * np.c_[result.statistics[name], result.statistics[f"total_{name}"]]
        for name in ("relative_rmse", "relative_rmse_error")
    )
    _print_beside(result, PRINTED_PERCENT, values, errors, "Both")


def print_constants(result: ji.StudyResult, study: ji.Study) -> None:
    """Read back from what was run."""

    def used(label: str) -> list[float]:
        return np.unique(result.summary[label]).tolist()

    system = study.system
    rows = {
        "theta1, theta2": system.params,
        "Duration, T": [system.duration],
        "x(0), x'(0)": system.start,
        "Noise variance": [noise.variance for noise in study.noise],
        "Samples, n": used("samples"),
        "Window, N": used("window"),
        "Ridge, lambda": used("ridge"),
    }
    listed = ([name, ", ".join(f"{value:g}" for value in row)] for name, row in rows.items())
    print_table(["Constant", "Value"], listed)


def _print_beside(
    result: ji.StudyResult,
    printed: dict[int, tuple[float, float, float]],
    values: np.ndarray,
    errors: np.ndarray,
    last: str,
) -> None:
    rows = []
    for window, *ours in zip(result.summary.window.values.astype(int), values, errors, strict=True):
        rows.append([str(window)])
        for value, error, theirs in zip(*ours, printed[window], strict=True):
            rows[-1] += [f"{rounded(value, error)} ± {rounded(error, error)}", f"{theirs:.2f}"]
    print_table(["N", "theta1", "Paper", "theta2", "Paper", last, "Paper"], rows)


def tables(result: ji.StudyResult, study: ji.Study) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print(f"{result.trials:,} trials a window. Each ± is one Monte-Carlo standard error.")
        print("\nTable 1. Root mean squared error\n")
        print_errors(result)
        print("\nTable 2. Relative root mean squared error, %\n")
        print_relative_errors(result)
        print("\nTable 3. Constants\n")
        print_constants(result, study)
    return text.getvalue()


def regenerate(out: Path) -> None:
    study = ji.read_study("van-der-pol")
    result = ji.run_study(study)
    text = tables(result, study)
    print(text, flush=True)
    figures = [*save_study_figures(result, out), *likelihood_figures.draw(out)]
    (out / "paper-tables.md").write_text(text, encoding="utf-8")
    print(f"Tables: {out / 'paper-tables.md'}")
    for number, path in enumerate(figures, 1):
        print(f"Figure {number}: {path}")


if __name__ == "__main__":
    regenerate(parser_for(__doc__).parse_args().out)
