"""The figure of a fit: the data, the fitted model's free run, what is left, and what is hidden."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.fitted import uniform_for
from jaxident.fitting.prediction import Prediction, predict, records_of
from jaxident.fitting.result import Fit
from jaxident.fitting.solution import DISPERSION
from jaxident.fitting.summary import fitted_lines
from jaxident.language.expression import evaluate_all
from jaxident.model.rows import gives_dose
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.reports.style import BLUE, DATA, FIT, LITERAL
from jaxident.shooting.likelihoods import Gaussian, Likelihood
from jaxident.shooting.settings import Refinement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = Float[np.ndarray, " samples"]

_RECORDS, _OUTPUTS, _HIDDEN, _ACROSS = 6, 6, 10, 3
_POINTS, _CURVE = 6000, 1024


class _Curve(NamedTuple):
    """The run at enough times to draw, and the half-width of its 95 % band."""

    times: Series
    states: Float[np.ndarray, "samples states"]
    outputs: Float[np.ndarray, "samples outputs"]
    band: Float[np.ndarray, "samples outputs"] | None


def plot_fit(fit: Fit, data: Any) -> "Figure":
    """Draw `fit` with the first six records of `data`, which may be the fitted ones or a test.

    The model runs freely from the start that suits each record best, so the residuals show the
    model's errors as they build up, on top of the noise. The band holds the true curve with 95 %
    confidence at each time. Where the likelihood's noise is not of one size, or samples are
    censored, the residuals are standardised. A last panel shows the hidden states.
    """
    from matplotlib.figure import Figure

    parts, outputs, hidden = records_of(fit, data), fit.model.outputs[:_OUTPUTS], fit.model.hidden
    shown, ratios = parts[:_RECORDS], [2.2, 1] * len(outputs) + [1.6] * bool(hidden)
    across = min(len(shown), _ACROSS if len(shown) != 4 else 2)
    down = -(-len(shown) // across)
    size = max(9, 4.6 * across), 0.8 + down * sum(ratios) * (1.37 if down == 1 else 1.06)
    figure = Figure(size, layout="constrained")
    blocks = np.ravel(np.array(figure.subfigures(down, across, squeeze=False), object))
    entries: dict[str, Any] = {}
    for number, (block, part) in enumerate(zip(blocks, shown, strict=False), 1):
        run = predict(fit, part, None, None, score=True)
        curve = _curve(fit, run)
        units = getattr(part.table, "units", None)
        units = units if isinstance(units, dict) else {}
        panels = block.subplots(len(ratios), sharex=True, height_ratios=ratios)
        for index, name in enumerate(outputs):
            above, below = panels[2 * index : 2 * index + 2]
            _draw(above, run, curve, index, _label(name, units))
            _draw_residuals(below, run, curve, index, _standardised(fit, run, index))
        if len(doses := _jump_times(fit, run)):
            for panel in panels[: 2 * len(outputs) : 2]:
                marks = {"marker": "^", "linestyle": "", "markersize": 6, "color": BLUE}
                place = {"transform": panel.get_xaxis_transform(), "scaley": False}
                label = "dose" if fit.model.doses else "jump"
                panel.plot(doses, np.full(len(doses), 0.025), label=label, **marks, **place)
        if hidden:
            _draw_hidden(panels[-1], fit, curve, legend=number == 1)
        panels[-1].set_xlabel(_label("t", units), **LITERAL)
        name = (
            f"record {number} of {len(parts)}"
            if part.label == str(number)
            else f"record {part.label[:30]}"
        )
        title = [name] * (len(parts) > 1) + _remarks(run)
        panels[0].set_title("; ".join(title), loc="left", fontsize="small", **LITERAL)
        for panel in panels[: 2 * len(outputs) : 2]:
            handles, labels = panel.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
    style = {"ncols": len(entries), "frameon": False, "fontsize": "small"}
    figure.legend(entries.values(), entries, loc="outside lower center", **style)
    equations = fitted_lines(fit, digits=4)[:_OUTPUTS]
    lines = ["THE FIT FAILED"] * (not fit.ok) + [textwrap.shorten(e, 110) for e in equations]
    figure.suptitle("\n".join(lines), **LITERAL)
    return figure


def _jump_times(fit: Fit, run: Prediction) -> Series:
    """When each dose is given, before any delay, and each stated jump that the record reaches."""
    model, task = fit.model, run.runner.task
    stated = [each.time for each in model.impulses if not each.columns]
    times = list(run.times[gives_dose(model, task.samples.inputs)])
    if stated and model.equations:
        params = np.array([fit.params[name] for name in run.names])
        inputs = dict(zip(model.inputs, task.samples.inputs.T, strict=True))
        pairs = zip(model.signals, model.delays(params), strict=True)
        signals = [np.interp(-delay, run.times, inputs[signal.input]) for signal, delay in pairs]
        times += evaluate_all(stated, model.equations.bind(params, run.start, signals, 0.0))
    return np.array([t for t in times if task.origins[0] <= t <= run.times[-1]])


def _curve(fit: Fit, run: Prediction) -> _Curve:
    times, found = run.times, run.run
    # A change is from one sample to the next, so it has no value between them.
    if len(times) <= _CURVE // 4 and not (run.unsettled or fit.model.changes):
        times = np.union1d(times, np.linspace(run.runner.task.origins[0], times[-1], _CURVE))
        with float64_on_cpu():
            found = run.runner.solve(fit.model, run.start, times)
    return _Curve(times, found.states, found.outputs, _band(fit, run, found.slopes))


@np.errstate(all="ignore")
def _band(fit: Fit, run: Prediction, slopes: np.ndarray) -> np.ndarray | None:
    """To first order, from the parameters' covariance and from the noise in the fitted start."""
    places = [list(fit.params).index(name) for name in run.names]
    covariance, states = fit.covariance[np.ix_(places, places)], len(run.start)
    noise = np.empty(run.measured.shape)
    for index, curve in enumerate(run.run.outputs.T):
        likelihood, scale = _noise(fit, run, index)
        noise[:, index] = likelihood.deviation(curve, scale) * (
            curve if likelihood.is_relative else 1
        )
    weighted = (run.run.slopes / noise[..., None])[~np.isnan(run.measured) & (noise != 0)]
    if run.unsettled or not np.isfinite(covariance.sum() + weighted.sum() + slopes.sum()):
        return None
    sizes = np.linalg.norm(weighted[:, :states], axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(weighted[:, :states] / sizes, 1e-8) / sizes[:, None]
    along = slopes[..., states:] - slopes[..., :states] @ (inverse @ weighted[:, states:])
    variance = (along @ covariance * along).sum(axis=2)
    variance += (slopes[..., :states] @ (inverse @ inverse.T) * slopes[..., :states]).sum(axis=2)
    return fit.quantile(0.95) * np.sqrt(np.abs(variance))


def _draw_hidden(panel: Any, fit: Fit, curve: _Curve, *, legend: bool) -> None:
    model = fit.model
    for name in model.hidden[:_HIDDEN]:
        panel.plot(*_thinned(curve.times, curve.states[:, model.states.index(name)]), linewidth=1)
    panel.set_ylabel("hidden states")
    panel.grid(alpha=0.25)
    if legend:
        entries = panel.legend(panel.lines, model.hidden, ncols=5, fontsize="small", frameon=False)
        for text in entries.get_texts():
            text.set(**LITERAL)


def _label(name: str, units: dict[str, str]) -> str:
    return f"{name} ({units[name][:20]})" if name in units else name


def _remarks(run: Prediction) -> list[str]:
    if run.diverged_at is not None:
        return [f"the simulation diverges near t = {run.diverged_at:.4g}"]
    return ["sensitive to its start, so a free run parts from the data"] * run.unsettled


def _draw(panel: Any, run: Prediction, curve: _Curve, index: int, label: str) -> None:
    simulated = curve.outputs[:, index]
    _draw_samples(panel, run, index, run.measured[:, index])
    limits = np.array(panel.get_ylim())
    panel.plot(*_thinned(curve.times, simulated), color=FIT, linewidth=0.9, label="simulated fit")
    _draw_band(panel, curve, index, simulated)
    height = np.ptp(limits)
    if np.ptp(panel.get_ylim()) > 4 * height:  # a run that escapes must not flatten the data
        panel.set_ylim(limits[0] - height / 2, limits[1] + height / 2)
    if (aside := ~np.isnan(run.set_aside[:, index])).any():  # at the edge, if they lie beyond it
        values = np.clip(run.set_aside[aside, index], *panel.get_ylim())
        marks = {"color": "black", "label": "set aside", "clip_on": False, "scaley": False}
        panel.plot(run.times[aside], values, "x", **marks)
    panel.set_ylabel(label, **LITERAL)
    panel.grid(alpha=0.25)


def _draw_residuals(
    panel: Any, run: Prediction, curve: _Curve, index: int, standardised: Series | None
) -> None:
    residuals = -run.errors[:, index] if standardised is None else standardised
    if standardised is None:
        _draw_band(panel, curve, index, np.zeros(len(curve.times)))
    panel.axhline(0, color=FIT, linewidth=0.9, zorder=3)
    _draw_samples(panel, run, index, residuals)
    measured = _thinned(run.times, run.measured[:, index])[1]
    height = 1.1 * np.ptp(measured) if len(measured) and standardised is None else 0
    if 0 < 4 * height < np.ptp(panel.get_ylim()):  # of a run that escapes
        panel.set_ylim(-height, height)
    panel.set_ylabel("residual" if standardised is None else "standardised\nresidual")
    if run.diverged_at is None and not np.isnan(residuals).all():
        with np.errstate(over="ignore"):
            spread = np.sqrt(np.nanmean(residuals**2))
        panel.set_title(f"root mean square {spread:.3g}", loc="right", fontsize="small", pad=3)
    panel.grid(alpha=0.25)


def _draw_samples(panel: Any, run: Prediction, index: int, values: Series) -> None:
    """A censored sample is an open triangle that points to where it lies."""
    sides = run.runner.task.samples.sides
    sides = np.zeros(len(values)) if sides is None else sides[:, index]
    size = 7 if len(values) < 200 else 2.5
    # More samples than can be told apart are drawn as the band that they fill.
    dots = {"linestyle": "", "marker": ".", "markersize": size}
    style = dots if len(values) <= 2 * _POINTS else {"linewidth": 1.6}
    exact = np.where(sides == 0, values, np.nan)
    panel.plot(*_thinned(run.times, exact), color=DATA, label="data", **style)
    for side, marker, label in ((-1, "v", "below limit"), (1, "^", "above limit")):
        if (beyond := sides == side).any():
            style = {"color": DATA, "fillstyle": "none", "markersize": 0.5 * size + 2.5}
            panel.plot(*_thinned(run.times[beyond], values[beyond]), marker, label=label, **style)


def _draw_band(panel: Any, curve: _Curve, index: int, middle: Series) -> None:
    if curve.band is not None:
        some = slice(None, None, -(-len(curve.times) // _POINTS))
        times, middle, band = curve.times[some], middle[some], curve.band[some, index]
        style = {"color": FIT, "alpha": 0.25, "linewidth": 0, "label": "95 % band"}
        panel.fill_between(times, middle - band, middle + band, **style)


def _noise(fit: Fit, run: Prediction, index: int) -> tuple[Likelihood, Any]:
    """An output's likelihood and its scale. Of a given sigma, the fit keeps only the mean size."""
    name = fit.model.outputs[index]
    likelihood = (fit.refinement or Refinement()).likelihoods(fit.model)[index]
    if likelihood.formula and run.run.deviations is not None:
        return likelihood, run.run.deviations[:, index]
    if likelihood.is_count:
        return likelihood, float(fit.settings.get(DISPERSION.format(name), 0))
    return Gaussian() if name in fit.sigma else likelihood, fit.noise.get(name, np.nan)


@np.errstate(all="ignore")
def _standardised(fit: Fit, run: Prediction, index: int) -> Series | None:
    """The likelihood's own residuals, or `None` where plain ones suit it."""
    (likelihood, scale), sides = _noise(fit, run, index), run.runner.task.samples.sides
    values, sides = run.measured[:, index], 0 if sides is None else sides[:, index]
    if not (likelihood.by_sample or likelihood.is_relative or np.any(sides)):
        return None
    if likelihood.impossible(values).any() or not np.isfinite(scale).any():
        return None
    curve = run.run.outputs[:, index]
    return likelihood.standardise(curve, scale, values, sides, uniform_for(values))


def _thinned(times: Series, values: Series) -> tuple[Series, Series]:
    """The lowest and highest sample of each short stretch, so that no peak or outlier is lost."""
    kept = np.isfinite(values) & (np.abs(values) < 1e150)
    times, values = times[kept], values[kept]
    if len(values) <= 2 * _POINTS:
        return times, values
    length = -(-len(values) // _POINTS)
    stretches = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    extremes = np.stack([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=1)
    rows = np.unique(extremes + length * np.arange(len(stretches))[:, None])
    return times[rows], values[rows]
