import dataclasses
import inspect
import random
import re
from pathlib import Path

import pytest

import jaxident as ji
from jaxident.cli.study import study as study_command
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.specification.methods import Method
from jaxident.studies.specification.study import methods
from jaxident.studies.specification.toml_file import parse_study

NAMED = sorted((Path(ji.__file__).parent / "studies" / "named").glob("*.toml"))
EVERYTHING = """
format = 1
samples = [200, 400]
trials = 10
seed = 3
sampling = "full"
precision = "float32"
intervals = true

[system]
name = "duffing"
parameters = { delta = 0.4 }
start = { "x'" = 1 }
inputs = { u = "sin(t)" }
stiff = false

[[noise]]
law = "student-t"
degrees_of_freedom = 3
ratio = [0.01, 0.02]

[[noise]]
deviation = { x = 0.1 }
profile = "1 + t"

[[method]]
name = "plug-in"
window = [20, "sqrt(n)"]
stride = 5
weight = "1 + s"

[[method]]
name = "refined"
first = { name = "local-polynomial", degree = [3, 4] }
likelihood = "student-t"
bounds = { delta = [0, inf] }
start_known = true

[holder]
constant = 2
exponent = 0.5
"""
VALUES = [
    *(
        "0",
        "-1",
        "1.5",
        "nan",
        "inf",
        "1e400",
        "9" * 400,
        "9" * 12,
        "true",
        '""',
        '"x"',
        '"paper"',
        '"n^"',
    ),
    *("[]", "[[]]", '[1, "a"]', "[[1, 2], [3]]", "{}", "{ a = 1 }", "{ x = [] }", "[{}]"),
    *("{ name = [] }", "1979-05-27", "07:32:00", '"\\u0000"', '"__import__(1)"', '["a", "b"]'),
]


def test_every_key():
    study = parse_study(EVERYTHING.encode())
    assert study.system.params == (0.4, 1, 0.5, 0.8)
    assert study.system.start == (1, 1)
    assert [str(noise) for noise in study.noise] == [
        "student-t(3), ratio 0.01",
        "student-t(3), ratio 0.02",
        "gaussian, deviation x: 0.1 * (1 + t)",
    ]
    listed = methods(study)
    assert [method.name for method in listed] == ["plug-in"] * 2 + ["refined"] * 2
    assert listed[3].first == Method(ji.LocalPolynomial, {"degree": 4})
    assert (study.seed, study.precision, study.holder.exponent) == (3, "float32", 0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(small, small_file, encoding):
    assert parse_study(small_file.read_text().replace("\n", "\r\n").encode(encoding)) == small


def mutated(text, random):
    lines = text.splitlines()
    for _ in range(random.choice([1, 1, 2])):
        at, kind = random.randrange(len(lines)), random.random()
        if kind < 0.7:
            places = list(re.finditer(r'(?<== )("[^"]*"|\[.*\]|[\w.-]+|\{.*\})', lines[at]))
            places += re.finditer(r"(?<=[\[ ])[\d.]+(?=[,\] ])", lines[at])
            if places:
                start, end = random.choice(places).span()
                lines[at] = lines[at][:start] + random.choice(VALUES) + lines[at][end:]
        elif kind < 0.85:
            lines.insert(random.randrange(len(lines)), lines.pop(at))
        else:
            cut = random.randrange(len(lines[at]) + 1)
            lines[at] = lines[at][:cut] + random.choice("[]{}\"'=.,#\0é") + lines[at][cut + 1 :]
    return "\n".join(lines).encode()


def test_malformed_files_give_a_study_or_a_clear_error():
    generator, outcomes = random.Random(0), []
    for text in [EVERYTHING] * 2000 + [path.read_text() for path in NAMED] * 400:
        try:
            outcomes.append(type(parse_study(mutated(text, generator))))
        except ji.InputError:
            outcomes.append(ji.InputError)
    assert min(outcomes.count(ji.Study), outcomes.count(ji.InputError)) > 500


@pytest.mark.parametrize("key", ["window", "ridge", "stride", "weight", "noise"])
def test_malformed_settings_give_a_plan_or_a_clear_error(small_file, key):
    text, refused = re.sub(f"(?m)^{key} =.*", "", small_file.read_text()), 0
    for value in VALUES:
        try:
            make_plan(parse_study(f"{text}{key} = {value}".encode()))
        except ji.InputError:
            refused += 1
    assert refused > len(VALUES) / 2


@pytest.mark.parametrize(
    "content",
    [
        b"a = " + b"[" * 100_000,
        b"a" + b".a" * 300_000 + b" = 1",
        b"[a" + b' . "a"' * 100_000 + b"]",
        b"samples = " + b"9" * 100_000,
        b"#" * 2_000_000,
        bytes(range(256)),
        EVERYTHING.replace("stride = 5", f"stride = {[1] * 999}\nridge = {[1] * 999}").encode(),
    ],
    ids=range(7),
)
def test_oversized_files_are_refused(content):
    with pytest.raises(ji.InputError):
        parse_study(content)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": 1}, "at least 2"),
        ({"samples": 30}, r"too few for 2 parameters"),
        ({"methods": ji.PlugIn(401)}, "longer than the record"),
        ({"methods": ji.PlugIn(2)}, "too short for derivatives of order 2"),
        ({"methods": "plugin"}, "Did you mean 'plug-in'"),
        ({"methods": {"name": "plug-in", "windw": 5}}, "Did you mean 'window'"),
        ({"methods": {"name": "plug-in", "window": 20, "ridge": "paper"}}, "holder"),
        ({"methods": {"name": "plug-in", "window": "log(-n)"}}, "gives nan"),
        ({"methods": ji.PlugIn}, "instance of Estimator"),
        ({"noise": 0.1}, r"Noise\(deviation"),
        ({"trials": 0}, "trials"),
        ({"seed": -1}, "seed"),
        ({"system": ji.System("x' = a*x^2", [1], [1], 2)}, "diverges or stalls before t = 1"),
    ],
)
def test_bad_studies_are_refused_and_write_nothing(small, tmp_path, changes, message):
    with pytest.raises(ji.InputError, match=message):
        ji.run_study(dataclasses.replace(small, **changes), out=tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_the_study_in_the_commands_help_starts_from_its_initial_conditions():
    example = inspect.getdoc(study_command).partition("\b")[2]
    assert parse_study(example.encode()).system.start == (0.99, 0.01)
    with pytest.raises(ji.InputError, match="Give start, with a value for each of S, I"):
        parse_study(example.replace("; I(0) = 0.01", "").encode())
    assert ji.System("x' = -k*x; x(0) = 2/k", {"k": 4}, duration=1).start == (0.5,)
