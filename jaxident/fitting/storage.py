"""A fit as strict JSON, and back. Every later release must open every earlier version."""

import json
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, get_args

import numpy as np

from jaxident.diagnostics.findings import Outlier
from jaxident.errors import InputError
from jaxident.files import to_plain, write_atomically
from jaxident.fitting.evidence import Evidence, Weighed
from jaxident.fitting.fit_data import FitData
from jaxident.model import Model, as_model
from jaxident.model.derived import parse_derived
from jaxident.model.deviations import with_formulas
from jaxident.model.interpolation import Interpolation
from jaxident.model.parameters import listed_names
from jaxident.shooting.settings import Refinement

# Keys that a version's first release lacked are optional, so every file of it still opens.
# Version 2 is written only for limits and noise formulas, which a reader of 1 would misread.
FORMAT, VERSION = "jaxident-fit", 2

_MAX_BYTES = 2**28


def to_document(fit: FitData) -> dict[str, Any]:
    """Plain values, with `None` for a number that is not finite."""
    intervals = fit.intervals()
    for name in set(fit.untidy) - set(
        fit.profiles[1] if fit.profiles and fit.profiles[0] == 0.95 else ()
    ):
        intervals[name] = math.nan, math.nan
    quantities = {
        name: {"estimate": estimate, "stderr": stderr, "interval": intervals[name]}
        for name, (estimate, stderr) in fit.quantities.items()
    }
    parameters, formulas = fit.params, fit.formulas
    noise = {
        "below": fit.below,
        "above": fit.above,
        "censored": fit.censored,
        "sigma_formulas": fit.model.deviations.outputs,
    }
    noise = noise if any(noise.values()) else {}
    return to_plain(
        {
            "format": FORMAT,
            "format_version": 2 if noise else 1,
            "jaxident": version("jaxident"),
            "ok": fit.ok,
            "equation": fit.model.text,
            "parameters": {n: quantities[n] | {"fixed": n in fit.fixed} for n in parameters},
            "derived": {
                n: quantities[n] | {"formula": str(formulas[n.partition("[")[0]])}
                for n in fit.derived
            },
            "warnings": fit.warnings,
            "covariance": {
                n: _by_name(fit, row) for n, row in _by_name(fit, fit.covariance).items()
            },
            "degrees_of_freedom": fit.degrees_of_freedom,
            "method": fit.method,
            "settings": fit.settings,
            "interpolation": fit.interpolation,
            "samples": fit.samples,
            "records": fit.records,
            "noise": fit.noise,
            "starts": fit.starts,
            "measured": fit.model.outputs,
            "hidden": fit.model.hidden,
            "each": fit.each,
            "labels": fit.labels,
            "by": fit.by,
            "sigma": fit.sigma,
            **noise,
            "refinement": _refinement_table(fit.refinement),
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "alternatives": fit.alternatives,
            "untidy": fit.untidy,
            "profiles": fit.profiles and {"level": fit.profiles[0], "intervals": fit.profiles[1]},
            "evidence": fit.evidence and fit.evidence.to_table(),
            "outliers": [outlier._asdict() for outlier in fit.outliers],
            "input_noise": fit.input_noise,
            "misfit": fit.misfit,
            "lead": fit.lead,
        }
    )


def to_json(document: Mapping[str, Any]) -> bytes:
    return (json.dumps(to_plain(document), indent=2, allow_nan=False) + "\n").encode()


def save_fit(fit: FitData, path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'fit.json'}.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, to_json(to_document(fit)))


def read_fields(path: str | os.PathLike[str], model: Model | None) -> dict[str, Any]:
    """Those of a `FitData`, by name."""
    path = Path(path, "fit.json") if os.path.isdir(path) else Path(path)
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MAX_BYTES))
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path} is not a saved fit, which has "format": "{FORMAT}".')
    if document.get("format_version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {document.get('format_version')!r}, and this release "
            f"reads versions up to {VERSION}. Upgrade jaxident."
        )
    try:
        return vars(_from_document(document, model))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, OverflowError, ValueError) as error:
        problem = f"{error} is absent" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged ({problem}). Restore it, or fit again.") from None


def _from_document(document: dict[str, Any], model: Model | None) -> FitData:
    if model is None and document["equation"] is None:
        raise InputError("It is the fit of a model of functions. Pass that Model as model=.")
    entries, each, labels = (
        _of(dict, document["parameters"]),
        _texts(document, "each"),
        _texts(document, "labels"),
    )
    fixed = [name for name, entry in entries.items() if _of(bool, entry["fixed"])]
    model = as_model(model or document["equation"], fixed).measuring(document.get("measured"))
    sigma = _each(document.get("sigma", {}), lambda v: v if type(v) is str else _number(v))
    model = with_formulas(
        model, {n: _of(str, sigma[n]) for n in _texts(document, "sigma_formulas")}
    )
    names = listed_names(model, each, labels)
    if set(entries) != set(names):
        raise InputError(f"It has the parameters {list(entries)} but the model has {list(names)}.")
    if document["interpolation"] not in get_args(Interpolation):
        raise TypeError(f"unknown interpolation {document['interpolation']!r}")
    covariance = [[_number(document["covariance"][a][b]) for b in names] for a in names]
    freedom = document["degrees_of_freedom"]
    formulas = _each(document["derived"], lambda entry: _of(str, entry["formula"]))
    formulas = {name.partition("[")[0]: text for name, text in formulas.items()}
    return FitData(
        model=model,
        params={name: _number(entries[name]["estimate"]) for name in names},
        covariance=np.reshape(covariance, (len(names),) * 2),
        ok=_of(bool, document["ok"]),
        warnings=[_of(str, text) for text in _of(list, document["warnings"])],
        method=_of(str, document["method"]),
        settings=_each(document["settings"], lambda value: math.nan if value is None else value),
        samples=_of(int, document["samples"]),
        records=_of(int, document["records"]),
        degrees_of_freedom=math.inf if freedom is None else _number(freedom),
        noise=_each(document["noise"], _number),
        starts=[_each(start, _number) for start in _of(list, document["starts"])],
        fixed=tuple(name for name in names if name in fixed),
        interpolation=document["interpolation"],
        formulas=parse_derived(formulas, model),
        each=each,
        labels=labels,
        by=_optional(document, "by", partial(_of, str)),
        sigma=sigma,
        below=_each(document.get("below", {}), _number),
        above=_each(document.get("above", {}), _number),
        censored=_of(int, document.get("censored", 0)),
        refinement=_optional(document, "refinement", lambda table: Refinement(**_of(dict, table))),
        log_likelihood=_optional(document, "log_likelihood", _number),
        aic=_optional(document, "aic", _number),
        alternatives=tuple(
            _each(one, _number) for one in _of(list, document.get("alternatives", []))
        ),
        untidy=_texts(document, "untidy"),
        profiles=_optional(document, "profiles", _profiles),
        evidence=_optional(document, "evidence", _evidence),
        outliers=tuple(map(_outlier, _of(list, document.get("outliers", [])))),
        input_noise=_each(document.get("input_noise", {}), _number),
        misfit=_of(bool, document.get("misfit", _warned_of_misfit(document))),
        lead=_optional(document, "lead", _number),
    )


def _warned_of_misfit(document: dict[str, Any]) -> bool:
    """In a file without the key, only the sentences tell."""
    return any(text.startswith("The model does not fit") for text in document["warnings"])


def _outlier(entry: Any) -> Outlier:
    record, output = (_of(str, entry[key]) for key in ("record", "output"))
    return Outlier(record, _number(entry["t"]), output, _number(entry["value"]))


def _refinement_table(refinement: Refinement | None) -> dict[str, Any] | None:
    """What decides the likelihood. A file holds no code, so with a function there is none."""
    if refinement is None or any(map(callable, (refinement.priors or {}).values())):
        return None
    keys = ("likelihood", "degrees_of_freedom", "priors", "bounds", "fixed", "start", "start_time")
    return {key: getattr(refinement, key) for key in (*keys, "interpolation", "shooting")}


def _profiles(table: Any) -> tuple[float, dict[str, tuple[float, float]]]:
    def ends(pair: Any) -> tuple[float, float]:
        low, high = _of(list, pair)
        return -math.inf if low is None else _number(low), math.inf if high is None else _number(
            high
        )

    return _number(table["level"]), _each(table["intervals"], ends)


def _evidence(table: Any) -> Evidence:
    def weighed(key: str) -> tuple[Weighed, ...]:
        return tuple(
            Weighed(_of(str, each["left"]), _of(str, each["term"]), _number(each["log_odds"]))
            for each in _of(list, table[key])
        )

    terms, rivals = (weighed("kept"), weighed("left_out")), _each(table["rivals"], _number)
    return Evidence(_of(int, table["candidates"]), *terms, rivals, _number(table["inflation"]))


def _optional(document: dict[str, Any], key: str, convert: Callable[[Any], Any]) -> Any:
    return None if document.get(key) is None else convert(document[key])


def _texts(document: dict[str, Any], key: str) -> tuple[str, ...]:
    return tuple(_of(str, text) for text in _of(list, document.get(key, [])))


def _by_name(fit: FitData, values: np.ndarray) -> dict[str, Any]:
    return dict(zip(fit.params, values, strict=True))


def _of(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError(f"{str(value)[:40]!r} stands where a {kind.__name__} belongs")
    return value


def _number(value: Any) -> float:
    return math.nan if value is None else float(value) if type(value) is int else _of(float, value)


def _each(mapping: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    return {name: convert(value) for name, value in _of(dict, mapping).items()}
