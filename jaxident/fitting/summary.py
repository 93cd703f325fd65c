"""A fit as plain text that can be pasted into a lab book."""

import math

from jaxident.fitting.fit_data import FitData
from jaxident.language.expression import to_text
from jaxident.text import LABEL_WIDTH, counted, labelled, paragraph, printable, rounded

_SHOWN_APART = ("starts", "agreed", "log_likelihood")


def summarise(fit: FitData, *, warnings: bool = True) -> str:
    """The equation, the table, the settings and, unless they are shown elsewhere, the warnings."""
    equations = labelled("Equation", fit.model.describe())
    if all(map(math.isfinite, fit.params.values())):
        equations += labelled("Fitted", fitted_lines(fit))
    blocks = [
        [] if fit.ok else ["THE FIT FAILED: do not use these numbers."],
        equations,
        _table(fit) if fit.params else [],
        fit.evidence.lines() if fit.evidence else [],
        _details(fit),
        [line for text in fit.warnings if warnings for line in paragraph("Warning", text)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def fitted_lines(fit: FitData, digits: int = 6) -> list[str]:
    """The statements that hold a parameter, with the values of those that all records share."""
    if (equations := fit.model.equations) is None:
        return [] if fit.each else fit.model.describe(list(fit.params.values()), digits)
    lines = ((each, each.to_text(fit.params, digits)) for each in equations.statements)
    return [
        line for each, line in lines if each.kind == "equation" or line != each.to_text({}, digits)
    ]


def _table(fit: FitData) -> list[str]:
    level, profiled = fit.profiles or (0.95, {})
    intervals = fit.intervals(level)
    rows = [("", "estimate", "std. error", f"{100 * level:g} % interval")]
    for name, (estimate, stderr) in fit.quantities.items():
        formula = fit.formulas.get(name.partition("[")[0])
        label = printable(f"{name} = {to_text(formula.expression, 6)}" if formula else name, "")
        if name in fit.fixed:
            rows.append((label, f"{estimate:.12g}", "fixed", ""))
        elif name in profiled:
            unit = min(stderr, *(abs(end - estimate) or math.inf for end in intervals[name]))
            ends = " to ".join(
                rounded(end, min(unit, abs(end) / 3) or unit) for end in intervals[name]
            )
            rows.append(
                (label, rounded(estimate, unit), rounded(stderr, stderr), f"{ends} (profile)")
            )
        elif name in fit.untidy and math.isfinite(stderr):
            rows.append((label, f"{estimate:.4g}", f"{stderr:.2g}", "see the warning"))
        elif math.isfinite(estimate) and math.isfinite(stderr):
            low, high = (rounded(end, stderr) for end in intervals[name])
            shown = rounded(estimate, stderr), rounded(stderr, stderr)
            rows.append((label, *shown, f"{low} to {high}"))
        else:
            rows.append((label, f"{estimate:.6g}", "unknown", ""))
    a, b, c, d = (max(map(len, column)) for column in zip(*rows, strict=True))
    a = max(a, LABEL_WIDTH - 2)
    return [f"{w:<{a}}  {x:>{b}}   {y:>{c}}   {z:>{d}}".rstrip() for w, x, y, z in rows]


def _details(fit: FitData) -> list[str]:
    shown = {name: value for name, value in fit.settings.items() if name not in _SHOWN_APART}
    settings = ", ".join(f"{name} {_setting(value)}" for name, value in shown.items())
    lines = paragraph("Method", fit.method + (f" ({settings})" if settings else ""))
    if "agreed" in fit.settings:
        lines += paragraph(
            "Search", f"{fit.settings['agreed']} of {fit.settings.get('starts')} starts agreed"
        )
    data = f"{counted(fit.samples, 'sample')} in {counted(fit.records, 'record')}"
    lines += paragraph(
        "Data", data + f", {counted(fit.censored, 'value')} censored" * bool(fit.censored)
    )
    formulas = {name: f" (RMS of {fit.sigma.get(name)})" for name in fit.model.deviations.outputs}
    noise = [
        f"{value:.3g} in {name}{formulas.get(name, '')}"
        for name, value in fit.noise.items()
        if math.isfinite(value)
    ]
    lines += paragraph("Hidden", ", ".join(fit.model.hidden)) + paragraph("Noise", ", ".join(noise))
    if fit.log_likelihood is not None and fit.aic is not None:
        lines += paragraph("Compare", f"log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}")
    return lines


def _setting(value: bool | int | float | str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
