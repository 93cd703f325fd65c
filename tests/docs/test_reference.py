"""Public names document their arguments, and the reference page agrees with the code."""

import enum
import inspect
import re
from pathlib import Path

import jaxident as ji
from jaxident.reports.study_figures import save_study_figures

REFERENCE = Path(__file__).parents[2] / "docs" / "api.md"


def public_callables():
    """Exported functions and classes, and those classes' methods, inherited ones too."""
    found = {"reports.study_figures.save_study_figures": save_study_figures}
    for prefix, module in (("", ji), ("filters.", ji.filters), ("theory.", ji.theory)):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(inspect.unwrap(value)):
                found[prefix + name] = value
            elif inspect.isclass(value) and not issubclass(value, Exception | enum.Enum):
                found[prefix + name] = value
                methods = inspect.getmembers(value, inspect.isfunction)
                found |= {f"{prefix}{name}.{key}": each for key, each in methods if key[0] != "_"}
    return found


PUBLIC = public_callables()


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [each for each in parameters if each.name != "self" and each.name[0] != "_"]


def undocumented(function):
    """An argument counts only as code, since `times` and `start` are also plain words."""
    code = " ".join(re.findall(r"`([^`]+)`", inspect.getdoc(function) or ""))
    return [each.name for each in arguments(function) if each.name not in re.findall(r"\w+", code)]


def listed_signatures():
    """Each `name(arguments)` in the first column of a table."""
    rows = re.findall(r"^\|([^|]*)\|", REFERENCE.read_text(encoding="utf-8"), re.MULTILINE)
    return [pair for row in rows for pair in re.findall(r"`([\w.]+)\(([^`]*)\)`", row)]


def as_listed(function):
    """The names in order, with `*` before those that must be given by name."""
    names = []
    for each in arguments(function):
        if each.kind is each.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        names.append("**" * (each.kind is each.VAR_KEYWORD) + each.name)
    return ", ".join(names)


def test_every_argument_is_documented():
    assert {"fit", "Fit.simulate", "PlugIn.tune", "theory.cramer_rao", "simulate"} <= set(PUBLIC)
    missing = {name: undocumented(function) for name, function in PUBLIC.items()}
    assert {name: names for name, names in missing.items() if names} == {}


def test_an_undocumented_argument_is_noticed():
    def example(times, start):
        """Runs from `start` over the times."""

    assert undocumented(example) == ["times"]


def test_every_reading_option_is_documented():
    from jaxident.readers.reading import Options

    text = inspect.getdoc(ji.read) + inspect.getdoc(ji.read_records)
    assert [name for name in Options.__annotations__ if f"`{name}`" not in text] == []


def test_the_reference_gives_the_signatures_of_the_code():
    listed = dict(listed_signatures())
    assert listed == {name: as_listed(PUBLIC[name]) for name in listed}


def test_the_reference_gives_a_signature_for_every_export():
    """Users receive these classes from a function, and do not build them."""
    received = {"Bootstrap", "Estimator", "Fit", "Fits", "Model", "StudyResult", "theory.Guarantee"}
    exported = {name for name in PUBLIC if name.rpartition(".")[0] not in PUBLIC}
    assert exported - received - set(dict(listed_signatures())) == set()
