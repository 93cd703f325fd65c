"""`discover`: from columns of samples to an equation, with no threshold to tune."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast, get_args

import numpy as np

from jaxident.diagnostics.interpolation import likely_interpolation
from jaxident.diagnostics.spikes import spikes
from jaxident.discovery.comparison import Data
from jaxident.discovery.library import Library, complexity, is_name, make_library, without_terms
from jaxident.discovery.relations import relations
from jaxident.discovery.selection import Selection, select
from jaxident.errors import InputError, unknown_name
from jaxident.fitting import Fit, fit
from jaxident.fitting.case import cleaned, without
from jaxident.fitting.evidence import Evidence, Weighed
from jaxident.fitting.options import Outliers
from jaxident.language.calculus import negative, product, total
from jaxident.language.equations import MAX_ORDER
from jaxident.language.expression import Expression, Number, to_text
from jaxident.model import Model
from jaxident.model.checked import Checked, to_samples
from jaxident.model.interpolation import Interpolation, check_interpolation
from jaxident.model.samples import Samples
from jaxident.model.tables import as_tables, column_names
from jaxident.numerics.checks import whole_number
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.settings import Refinement
from jaxident.text import counted, listing

_CENSORED = (
    "The terms were chosen without the censored samples, which may favour a wrong one. The "
    "estimates use them."
)

Names = str | Sequence[str]
Order = int | Mapping[str, int]

_SHOWN = 3  # terms left out, rivals and relations in a report


def discover(
    data: Any,
    degree: int = 3,
    *,
    states: Names | None = None,
    inputs: Names = (),
    order: Order = 1,
    candidates: Names = (),
    known: str | None = None,
    by: str | None = None,
    interpolation: Interpolation | None = None,
    outliers: Outliers = "set-aside",
    refine: bool | Refinement = False,
) -> Fit:
    """Choose an equation's terms by the evidence in `data`, and return its `Fit`.

    `states` names the columns that get an equation, by default all but `"t"` and the `inputs`.
    `order` is that of every equation, or maps some states to theirs: with 2, `x''` is found from
    `x` alone. The candidates are the monomials up to `degree` in the states, their lower
    derivatives and the inputs, and any listed in `candidates`, such as `["sin(x)", "sign(x')"]`.

    `known` is an equation to which terms are only added. It gives the states and their orders, and
    must be linear in its parameters. `data`, `by`, `interpolation`, `outliers` and `refine` are as
    in `fit`.

    The result's `evidence` weighs the terms, and `model.text` can be passed to `fit`.
    """
    check_interpolation(interpolation or "cubic")
    if outliers not in get_args(Outliers):
        raise unknown_name("choice for outliers:", outliers, get_args(Outliers))
    with float64_on_cpu(), progress("Choosing terms"):
        columns = list(dict.fromkeys(n for table in as_tables(data) for n in column_names(table)))
        inputs = _columns_named("inputs", inputs, columns)
        if known is None:
            rest = [name for name in columns if name not in ("t", by, *inputs)]
            states = _columns_named("states", rest if states is None else states, columns)
            known = without_terms(_orders(states, order))
        elif states is not None or order != 1:
            raise InputError("known gives the states and their orders. Leave out states and order.")
        model = Model.parse(known)
        for name in model.variables:
            if name in inputs:
                raise InputError(f"{name} is both a state and an input. Make it one or the other.")
            if not any(name in table for table in as_tables(data) if isinstance(table, Mapping)):
                _columns_named("known", name, columns)
        inputs = list(dict.fromkeys([*model.inputs, *inputs]))
        library = make_library(model, inputs, degree, candidates, columns)
        checked = to_samples(library.full, data, by=by)
        samples, censored = checked.samples, checked.samples.sides is not None
        if samples.sides is not None:
            samples = dataclasses.replace(without(samples, samples.sides != 0), limits=None)

        def choose(seen: Samples, kind: Interpolation) -> Selection:
            return select(Data(library, seen.record, kind))

        def fitted(selection: Selection) -> Fit:
            text = library.text(library.numbered(selection.terms))
            if not selection.best.params:
                return _without_parameters(text, checked, selection, by)
            options = {"by": by, "interpolation": interpolation, "outliers": outliers}
            return fit(text, data, refine=refine, **options)

        # Outliers and the interpolation are guessed before there is a model. If its fit then
        # judges otherwise, the terms are chosen again.
        aside = spikes(samples.outputs, samples.starts) & (outliers != "keep")
        guessed, kind = without(samples, aside), interpolation or likely_interpolation(samples)
        found = fitted(selection := choose(guessed, kind))
        judged = cleaned(samples, found.outliers, library.full) if found.params else guessed
        preferred = cast(Interpolation, found.interpolation) if found.model.inputs else kind
        if preferred != kind or not _same(guessed, judged):
            first, selection = selection, choose(judged, preferred)
            found = found if selection.terms == first.terms else fitted(selection)
        unused = [name for name in columns if name not in ("t", by, *model.variables, *inputs)]
        warnings = _warnings(library, selection, unused) + found.warnings
        warnings += [_CENSORED] * censored
    return dataclasses.replace(found, evidence=_evidence(library, selection), warnings=warnings)


def _same(one: Samples, other: Samples) -> bool:
    pairs = (one.outputs, other.outputs), (one.inputs, other.inputs)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _columns_named(argument: str, names: Any, columns: Sequence[str]) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise InputError(f'{argument} lists columns, as in ["x"], not {names!r:.60}.')
    for name in names:
        if name not in columns:
            raise unknown_name(f"column in {argument}:", name, columns)
        if not is_name(name):
            raise InputError(
                f"The column {name!r} cannot stand in an equation. Give it a name of letters, "
                "digits and _ that is not t, pi or a function's, or choose the columns with "
                "--column x=COL (states=[...] in Python)."
            )
    return list(dict.fromkeys(names))


def _orders(states: Sequence[str], order: Order) -> dict[str, int]:
    if not states:
        raise InputError("There is no state. Give at least one column besides t and the inputs.")
    given = order if isinstance(order, Mapping) else dict.fromkeys(states, order)
    for name, value in given.items():
        if name not in states:
            raise unknown_name("state in order:", name, states)
        if whole_number("order", value, 1) > MAX_ORDER:
            raise InputError(f"order can be at most {MAX_ORDER}, not {value}.")
    return {name: int(given.get(name, 1)) for name in states}


def _without_parameters(text: str, checked: Checked, selection: Selection, by: str | None) -> Fit:
    model, comparison = Model.parse(text), selection.comparison
    noise = np.sqrt(comparison.anchor.noise_variance).tolist()
    return Fit(
        model=model,
        params={},
        covariance=np.zeros((0, 0)),
        ok=True,
        warnings=checked.warnings,
        method="weak-form",
        settings={},
        samples=int((~np.isnan(checked.samples.outputs)).any(axis=1).sum()),
        records=len(checked.labels),
        noise=dict(zip(model.outputs, noise, strict=True)),
        interpolation=comparison.data.interpolation,
        labels=tuple(checked.labels),
        by=by,
    )


def _evidence(library: Library, selection: Selection) -> Evidence:
    def weighed(odds: Mapping[int, float]) -> tuple[Weighed, ...]:
        return tuple(Weighed(*library.label(term), value) for term, value in odds.items())

    rivals = list(selection.rivals.items())[:_SHOWN]
    return Evidence(
        candidates=library.size,
        kept=weighed(selection.kept),
        left_out=weighed(selection.left_out)[:_SHOWN],
        rivals={library.text(library.numbered(terms)): value for terms, value in rivals},
        inflation=selection.inflation,
    )


def _warnings(library: Library, selection: Selection, unused: list[str]) -> list[str]:
    warnings, moves = [], selection.comparison.misfits.any()
    if moves and unused:
        warnings.append(
            f"No candidate holds {listing(unused[:8])}. To try a column in the terms, make it a "
            "state or an input."
        )
    if not selection.terms:
        warnings.append(
            "No candidate has evidence in its favour, though the data hold more than white noise. "
            "Try another order, an input, or other candidates."
            if moves
            else "No candidate has evidence in its favour: beyond any known terms, the data show "
            "no dynamics. If there should be some, sample faster or excite the system more."
        )
    if selection.rivals:
        warnings.append(
            "The data cannot tell the chosen equation from a rival. A record from another start, "
            "or with less noise, may."
        )
    if selection.best.params:
        warnings += _dependent(library, selection)
    if selection.share < 1:
        warnings.append(
            f"The terms were chosen on {selection.share:.0%} of the samples, in stretches spread "
            "over the data, and then fitted to all. To weigh a brief event, give it alone."
        )
    return warnings


def _dependent(library: Library, selection: Selection) -> list[str]:
    """The simplest relations are spelt out, and the others mostly follow from them."""
    if not (found := relations(selection)):
        return []
    nodes = library.candidates
    lowest = complexity(nodes[found[0].candidate])
    simplest = [each for each in found if complexity(nodes[each.candidate]) == lowest][:_SHOWN]
    texts = [
        f"{to_text(nodes[index])} = "
        + to_text(total(_multiple(m, nodes[i]) for i, m in multiples.items()))
        for index, multiples in simplest
    ]
    others = [to_text(nodes[each.candidate]) for each in found if each not in simplest]
    shown = others if len(others) <= 8 else [*others[:6], counted(len(others) - 6, "other")]
    return [
        "Some candidates are dependent on these data, as a conserved quantity or a closed orbit "
        f"makes them: {listing(texts)}, to within the noise. "
        + (f"Simpler ones also give {listing(shown)}. " if others else "")
        + "Equations that differ by such a relation fit alike, and the simplest was chosen. Add a "
        "record from another start, or leave out a state that the others give."
    ]


def _multiple(factor: float, node: Expression) -> Expression:
    size = product((Number(float(f"{abs(factor):.3g}")), node))
    return negative(size) if factor < 0 else size
