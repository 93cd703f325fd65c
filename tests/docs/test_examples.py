"""The manual is true: its examples run, and what it points to exists."""

import importlib.util
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from markdown_it import MarkdownIt

import jaxident as ji

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TEXTS = [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))]


def markdown(path):
    if path.suffix != ".ipynb":
        return path.read_text(encoding="utf-8")
    cells = nbformat.read(path, as_version=4).cells
    return "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def tokens(path):
    return MarkdownIt("commonmark").enable("table").parse(markdown(path))


def blocks(path, language):
    return [each for each in tokens(path) if each.type == "fence" and each.info == language]


def script(path):
    """The page's Python, each line at the number that it has in the page."""
    text = ""
    for block in blocks(path, "python"):
        text += "\n" * (block.map[0] + 1 - text.count("\n")) + block.content
    return text


def links(path):
    inline = [child for each in tokens(path) for child in each.children or []]
    return [each.attrs[key] for each in inline for key in ("href", "src") if key in each.attrs]


def anchors(path):
    """As GitHub names headings."""
    found = []
    for opening, title in itertools.pairwise(tokens(path)):
        if opening.type == "heading_open":
            text = "".join(child.content for child in title.children).lower()
            found.append(re.sub(r"[^\w\- ]", "", text).replace(" ", "-"))
    repeats = (found[:i].count(name) for i, name in enumerate(found))
    return [f"{name}-{n}" if n else name for name, n in zip(found, repeats, strict=True)]


def broken_links(path):
    broken = []
    for link in links(path):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = path.parent / unquote(parts.path) if parts.path else path
        anchor = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def each_of(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


@each_of(filter(script, PAGES))
def test_python_examples_run_in_a_fresh_interpreter(path, tmp_path):
    """So they get JAX's defaults, float32 included, as a reader does."""
    example = tmp_path / f"{path.stem}_md.py"
    example.write_text(script(path), encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-W", "error::UserWarning", example],
        cwd=tmp_path,
        env=environment | {"MPLBACKEND": "agg"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    if path.name == "guide.md":  # it is followed in order, so it must make what its commands read
        commands = " ".join(block.content for block in blocks(path, "sh"))
        needed = set(re.findall(r"\w+\.(?:csv|txt)", commands))
        assert needed
        assert needed <= {file.name for file in tmp_path.iterdir()}


@each_of(path for path in PAGES if blocks(path, "toml"))
def test_toml_examples_are_studies(path, tmp_path):
    for block in blocks(path, "toml"):
        file = tmp_path / f"line-{block.map[0] + 1}.toml"
        file.write_text(block.content, encoding="utf-8")
        assert isinstance(ji.read_study(file), ji.Study)


@each_of(path for path in PAGES if blocks(path, "python-not-run"))
def test_examples_that_cannot_run_here_are_python(path):
    for block in blocks(path, "python-not-run"):
        compile(block.content, f"{path.name}, line {block.map[0] + 1}", "exec")


@each_of(TEXTS)
def test_links_anchors_and_images_resolve(path):
    assert broken_links(path) == []


def test_broken_links_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `fit`, again\n# The `fit`, again\n```\n# code\n```\n"
        "[a](#the-fit-again) [b](page.md#the-fit-again-1) [c](https://example.org/none.md)\n\n"
        "| [d](#code) |\n|---|\n| ![e](none.png) |\n"
    )
    assert broken_links(page) == ["#code", "none.png"]


def test_named_experiments_exist():
    named = {
        name for path in TEXTS for name in re.findall(r"-m\s+(experiments[.\w]+)", markdown(path))
    }
    assert "experiments.paper" in named
    assert [name for name in sorted(named) if not importlib.util.find_spec(name)] == []


def test_the_reference_names_every_export():
    """A name counts only as code, since `fit` and `read` are also plain words."""
    page = tokens(ROOT / "docs" / "api.md")
    code = [each for token in page for each in [token, *(token.children or [])]]
    text = " ".join(each.content for each in code if each.type in ("code_inline", "fence"))
    assert {*ji.__all__, *ji.theory.__all__} - set(re.findall(r"\w+", text)) == set()
