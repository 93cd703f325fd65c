"""Small PEtab problems, against closed forms."""

import json
import math

import libsbml
import numpy as np
import pytest
import yaml
from scipy import optimize, stats

import jaxident as ji
from jaxident.cli import main

OBSERVABLES = "observableId|observableFormula|noiseFormula"
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
MEASUREMENTS = "observableId|simulationConditionId|time|measurement"
TIMES = np.array([0.5, 1, 2, 3, 5, 8])


def with_math(element, text, **attributes):
    element.setMath(libsbml.parseL3Formula(text))
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)


def decay_model(change=None):
    """In a volume of 2, A' = supply - k*A from a concentration of 3."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    cell = model.createCompartment()
    cell.initDefaults(), cell.setId("cell"), cell.setSize(2)
    species = model.createSpecies()
    species.initDefaults(), species.setId("A"), species.setCompartment("cell")
    species.setInitialAmount(6)
    for name, value in (("k", 9.0), ("supply", 0.0)):
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(False)
    with_math(model.createFunctionDefinition(), "lambda(x, y, x*y)", Id="mass_action")
    for name, law in (("loss", "cell*mass_action(k, A)"), ("gain", "cell*supply")):
        reaction = model.createReaction()
        reaction.initDefaults(), reaction.setId(name)
        reference = reaction.createReactant() if name == "loss" else reaction.createProduct()
        reference.setSpecies("A"), reference.setStoichiometry(1), reference.setConstant(True)
        with_math(reaction.createKineticLaw(), law)
    if change:
        change(model)
    return libsbml.writeSBMLToString(document)


def event(trigger, **changes):
    def add(model):
        made = model.createEvent()
        made.setId("wash"), made.setUseValuesFromTriggerTime(True)
        with_math(made.createTrigger(), trigger, InitialValue=True, Persistent=True)
        for name, text in changes.items():
            with_math(made.createEventAssignment(), text, Variable=name)

    return add


def write(folder, change=None, version=1, listed=None, **tables):
    """Each table is a list of lines, with | between the cells."""
    tables = {
        "parameter": [PARAMETERS, "k|log10|1e-3|1e3|0.5|1"],
        "observable": [OBSERVABLES, "y|A|0.5"],
        "condition": ["conditionId", "plain"],
        "measurement": [MEASUREMENTS, "y|plain|1|2"],
    } | tables
    for kind, lines in tables.items():
        (folder / f"{kind}.tsv").write_text("\n".join(lines).replace("|", "\t"))
    (folder / "model.xml").write_text(decay_model(change))
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
    if version == 1:
        files = {
            "parameter_file": files.pop("parameter_files")[0],
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        files["model_files"] = {"model": {"language": "sbml", "location": "model.xml"}}
    path = folder / "problem.yaml"
    path.write_text(yaml.safe_dump({"format_version": version} | files | (listed or {})))
    return path


def test_conditions_rests_overrides_and_log_scales(tmp_path):
    path = write(
        tmp_path,
        parameter=[PARAMETERS, "k|log10|1e-3|1e3|0.5|1", "e|lin|0|9|2|1", "pi|lin|0|9|0.3|0"],
        condition=["conditionId|supply|A", "fed|4|", "starved|0|", "own|e|1", "plain||"],
        observable=[
            f"{OBSERVABLES}|observableTransformation",
            "y|observableParameter1_y*A|noiseParameter1_y|lin",
            "z|A + e^2|pi|log10",
        ],
        measurement=[
            f"{MEASUREMENTS}|preequilibrationConditionId|observableParameters|noiseParameters",
            "y|starved|2|3.1|fed|1|0.2",
            "y|starved|2|2.7|fed|1|0.4",
            "y|own|1|4|fed|e|pi*e",
            "y|fed|inf|7||1|0.5",
            "z|plain|1|5",
        ],
    )

    def expected(k, e=2.0, pi=0.3):
        starved, own = 4 / k * math.exp(-2 * k), e / k + (1 - e / k) * math.exp(-k)
        means, deviations = [starved, starved, e * own, 4 / k], [0.2, 0.4, pi * e, 0.5]
        logarithmic = stats.lognorm.logpdf(5, pi * math.log(10), scale=3 * math.exp(-k) + e**2)
        return stats.norm.logpdf([3.1, 2.7, 4, 7], means, deviations).sum() + logarithmic

    problem = ji.read_petab(path)
    assert problem.log_likelihood() == pytest.approx(expected(0.5), abs=1e-4)
    assert problem.log_likelihood({"k": 0.6, "e": 3}) == pytest.approx(expected(0.6, 3), abs=1e-4)
    with pytest.raises(ji.InputError, match="kk"):
        problem.log_likelihood({"kk": 1})


def test_periods_and_events_of_version_2(tmp_path):
    path = write(
        tmp_path,
        event("time >= 12", cell="2*cell"),
        version=2,
        parameter=[
            "parameterId|nominalValue|estimate|lowerBound|upperBound",
            *("k|0.5|true|0|inf", "size|0.1|false"),
        ],
        condition=["conditionId|targetId|targetValue", "dose|A|A + 5"],
        experiment=["experimentId|time|conditionId", "late|10|", "late|12|dose", "early|0|"],
        observable=[OBSERVABLES, "y|A|size*y"],
        measurement=[
            "observableId|experimentId|time|measurement",
            *("y|late|11|2", "y|late|12|3", "y|late|13|2", "y|early|12|0.004"),
        ],
    )
    diluted = (3 * math.exp(-1) + 5) / 2
    means = np.array([3 * math.exp(-0.5), diluted, diluted * math.exp(-0.5), 1.5 * math.exp(-6)])
    expected = stats.norm.logpdf([2, 3, 2, 0.004], means, 0.1 * means).sum()
    assert ji.read_petab(path).log_likelihood() == pytest.approx(expected, abs=1e-4)


def test_noise_that_is_the_observable_follows_the_model_and_not_the_sample(tmp_path):
    mean = 3 * math.exp(-0.5)
    problem = ji.read_petab(write(tmp_path, observable=[OBSERVABLES, "y|A|y"]))
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(2, mean, mean), abs=1e-4)


@pytest.mark.parametrize("name", ["None", "NA", "null"])
def test_an_id_is_never_taken_for_an_empty_cell(tmp_path, name):
    path = write(
        tmp_path,
        condition=["conditionId|supply", f"{name}|4", "plain|0"],
        measurement=[f"{MEASUREMENTS}|preequilibrationConditionId", f"y|plain|1|5|{name}"],
    )
    expected = stats.norm.logpdf(5, 8 * math.exp(-0.5), 0.5)
    assert ji.read_petab(path).log_likelihood() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_spreadsheets_save_them(tmp_path, encoding):
    lines = ["||||", f"{MEASUREMENTS}|note", "y | plain | 1 | 2.5 |5 µM||", "||||", ""]
    path = write(tmp_path)
    text = "\r\n".join(lines).replace("|", "\t")
    (tmp_path / "measurement.tsv").write_bytes(text.encode(encoding))
    data = ji.read_petab(path).data
    assert (data["t"].tolist(), data["y"].tolist()) == ([1], [2.5])


def noisy_decay(folder, nominal, prior="|"):
    y = 3 * np.exp(-0.5 * TIMES) + np.array([0.1, -0.12, 0.05, 0.08, -0.1, 0.9])
    return y, write(
        folder,
        parameter=[
            f"{PARAMETERS}|objectivePriorType|objectivePriorParameters",
            f"k|log10|1e-3|1e3|{nominal}|1|{prior}",
            f"s|log10|1e-3|1e3|{nominal}|1",
            "idle|lin|0|1||1",
        ],
        observable=[OBSERVABLES, "y|A|s"],
        measurement=[MEASUREMENTS, *(f"y|plain|{t}|{v}" for t, v in zip(TIMES, y, strict=True))],
    )


def test_a_fit_is_the_maximum_whatever_the_nominal_values(tmp_path, capsys):
    y, path = noisy_decay(tmp_path, 500)
    best = optimize.least_squares(lambda k: 3 * np.exp(-k * TIMES) - y, [1.0])
    problem = ji.read_petab(path)
    fit = problem.fit()
    assert fit.params == pytest.approx({"k": best.x[0], "s": np.sqrt(np.mean(best.fun**2))}, 0.01)
    assert fit.log_likelihood == pytest.approx(problem.log_likelihood(fit.params), abs=1e-3)
    assert not fit.outliers
    assert any("idle" in text for text in fit.warnings)

    noisy_decay(tmp_path, "")
    with pytest.raises(SystemExit) as stopped:
        main(["fit", str(path), "--json", "--out", str(tmp_path / "out")])
    assert stopped.value.code == 0
    assert json.loads(capsys.readouterr().out)["ok"]
    assert ji.load_fit(tmp_path / "out" / "fit.json").params == fit.params
    assert (tmp_path / "out" / "fit.png").exists()


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("parameterScaleNormal|0|0.1", lambda k: stats.norm.logpdf(np.log10(k), 0, 0.1)),
        ("logNormal|0|0.3", lambda k: stats.lognorm.logpdf(k, 0.3)),
    ],
)
def test_a_prior_moves_the_maximum(tmp_path, prior, density):
    y, path = noisy_decay(tmp_path, 1, ";".join(prior.rsplit("|", 1)))
    best = optimize.minimize_scalar(
        lambda k: -stats.norm.logpdf(y, 3 * np.exp(-k * TIMES), 0.4).sum() - density(k),
        bounds=(0.1, 3),
    )
    fit = ji.read_petab(path).fit(fixed={"s": 0.4}, budget=64)
    assert fit.params["k"] == pytest.approx(best.x, rel=0.005)
    fit.save(tmp_path / "fit.json")
    assert ji.load_fit(tmp_path / "fit.json").params == fit.params


def test_outputs_that_share_their_noise_need_few_samples_each(tmp_path):
    y = 3 * np.exp(-0.5 * TIMES) + np.array([0.02, -0.02, 0.01, 0.02, -0.01, 0.01])
    places = [0, 0, 1, 2, 3, 4]
    path = write(
        tmp_path,
        parameter=[PARAMETERS, "k|log10|1e-3|1e3||1", "s|log10|1e-3|1e3||1"],
        observable=[OBSERVABLES, *(f"y{i}|A|s" for i in set(places))],
        measurement=[MEASUREMENTS, *map("y{}|plain|{}|{}".format, places, TIMES, y)],
    )
    best = optimize.least_squares(lambda k: 3 * np.exp(-k * TIMES) - y, [1.0])
    assert ji.read_petab(path).fit(budget=64).params["k"] == pytest.approx(best.x[0], 1e-3)


def law(text):
    return lambda model: with_math(model.getReaction("loss").getKineticLaw(), text)


PYTHON_MODEL = {"language": "pysb", "location": "model.py"}
RESTED = [f"{MEASUREMENTS}|preequilibrationConditionId", "y|plain|1|2|plain"]


@pytest.mark.parametrize(
    ("named", "files"),
    [
        ("algebraic rule", {"change": lambda m: with_math(m.createAlgebraicRule(), "A - k")}),
        ("fast reaction loss", {"change": lambda m: m.getReaction("loss").setFast(True)}),
        ("event wash", {"change": event("A < 1", A="3")}),
        ("event wash", {"change": event("time >= A", A="3")}),
        ("delay", {"change": law("k*delay(A, 1)")}),
        ("depends on the time", {"change": law("k*A*exp(-time)"), "measurement": RESTED}),
        ("neither in the SBML model", {"change": law("k*A*typo")}),
        ("laplace", {"observable": [f"{OBSERVABLES}|noiseDistribution", "y|A|1|laplace"]}),
        ("Syntax error", {"observable": [OBSERVABLES, "y|__import__('os').getcwd()|1"]}),
        ("takes 1", {"observable": [OBSERVABLES, "y|A|noiseParameter1_y"]}),
        ("must be positive", {"observable": [OBSERVABLES, "y|A|0"]}),
        ("absent", {"measurement": [MEASUREMENTS, "y|absent|1|2"]}),
        ("Line 2 of measurement.tsv", {"measurement": [MEASUREMENTS, "y|plain|soon|2"]}),
        ("nothing is fetched", {"listed": {"parameter_file": "file:///parameter.tsv"}}),
        ("pysb", {"version": 2, "listed": {"model_files": {"m": PYTHON_MODEL}}}),
        ("format version 3", {"listed": {"format_version": 3}}),
        ("'sbml_files' is a required", {"listed": {"problems": [{}]}}),
        ("measurment_files", {"version": 2, "listed": {"measurment_files": []}}),
        ("Line 2 .* number of arguments", {"observable": [OBSERVABLES, "y|exp(A, 2)|1"]}),
        ("Line 2 .* number of arguments", {"condition": ["conditionId|A", "plain|exp(1, 2)"]}),
        ("Line 2 .* without a value", {"observable": [OBSERVABLES, "y|sqrt(-1) < A|1"]}),
        ("Number them from 1", {"observable": [OBSERVABLES, "y|A|noiseParameter2_y"]}),
        ("Line 2 .* Lower bound", {"parameter": [PARAMETERS, "k|lin|2|1|1|1"]}),
        ("Line 2 .* has no time", {"measurement": [MEASUREMENTS, "y|plain||2"]}),
        ("more cells", {"measurement": [MEASUREMENTS, "y|plain|1|2|3"]}),
        ("column A 2 times", {"condition": ["conditionId|A|A", "plain|1|2"]}),
        ("quotation mark", {"measurement": [f"{MEASUREMENTS}|note", *['y|plain|1|2|"a'] * 2]}),
        ("calls it noiseDistribution", {"observable": [f"{OBSERVABLES}|noise_distribution"]}),
        ("with tabs", {"measurement": [MEASUREMENTS.replace("|", ","), "y,plain,1,2"]}),
        ("sciml", {"listed": {"extensions": {"sciml": {}}}}),
    ],
)
def test_what_is_not_covered_is_refused_by_name(tmp_path, named, files):
    with pytest.raises(ji.InputError, match=named):
        ji.read_petab(write(tmp_path, **files))
