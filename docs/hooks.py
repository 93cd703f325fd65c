"""What MkDocs adds to `docs/`: the README, the notebooks with their output, and the docstrings.

Pages link to each other as they lie in the repository, and those links are redirected here.
"""

import base64
import inspect
import logging
import posixpath
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxident as ji

log = logging.getLogger("mkdocs.hooks")

ROOT = Path(__file__).parents[1]
EXECUTED = ROOT / ".pytest_cache" / "d" / "notebooks"  # by tests/docs/test_notebooks.py
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
COPIED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "LICENSE.txt",
}
# The place in the site of each file from outside docs/.
MOVED = COPIED | {f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in NOTEBOOKS}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    added: dict[str, str | bytes] = {"reference.md": reference()}
    added |= {place: (ROOT / name).read_text(encoding="utf-8") for name, place in COPIED.items()}
    for path in NOTEBOOKS:
        added |= notebook_files(path)
    for place, content in added.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    source = {place: name for name, place in MOVED.items()}.get(here, f"docs/{here}")

    def redirected(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = {"notebooks": f"notebooks/{NOTEBOOKS[0].name}"}.get(target, target)
        place = MOVED.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(place, posixpath.dirname(here) or ".")

    markdown = markdown.replace("```python-not-run", "```python")  # a mark for the tests
    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", redirected, markdown)


def reference() -> str:
    """Every export, with those of its methods that api.md lists as supported."""
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    parts = ["# Docstrings", "[Supported names](api.md) groups these by task."]
    for prefix, module in (("", ji), ("filters.", ji.filters), ("theory.", ji.theory)):
        for name in sorted(module.__all__, key=str.lower):
            value = inspect.unwrap(getattr(module, name))
            if not (inspect.isfunction(value) or inspect.isclass(value)):
                continue
            parts.append(f"## {prefix}{name}")
            if f"`{prefix}{name}(" in listed:  # users call it, and do not only receive it
                parts.append(f"```python\n{_signature(name, value)}\n```")
            members = re.findall(rf"`{prefix}{name}\.(\w+)\(", listed)
            # Its own path is plain even where a module has the export's name, as `fit` does.
            parts.append(f"::: {value.__module__}.{name}\n    options: {{members: {members}}}")
    return "\n\n".join(parts)


def _signature(name: str, value: Callable[..., object]) -> str:
    """Taken at run time, since the source of an Equinox module does not show it."""
    arguments = inspect.signature(value).parameters.values()
    public = [each.replace(annotation=each.empty) for each in arguments if each.name[0] != "_"]
    text = f"{name}{inspect.Signature(public)}".replace("<factory>", "...")  # a dataclass's default
    return textwrap.fill(text, 88, subsequent_indent="    ")


def notebook_files(path: Path) -> dict[str, str | bytes]:
    """A page and its figures."""
    files: dict[str, str | bytes] = {}
    parts = []
    for cell in _executed(path).cells:
        if cell.cell_type == "markdown":
            parts.append(_with_mathml(cell.source))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in _outputs(cell):
            if "image/png" in output:
                name = f"{path.stem}-{len(files) + 1}.png"
                files[f"notebooks/{name}"] = base64.b64decode(output["image/png"])
                parts.append(f"![The figure that this cell draws]({name})")
            else:
                parts.append(f"```text\n{output['text/plain'].rstrip()}\n```")
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}


def _executed(path: Path) -> nbformat.NotebookNode:
    """The tests' run of this notebook, so that the site need not run it again."""
    stored = nbformat.read(path, as_version=4)
    if (EXECUTED / path.name).exists():
        run = nbformat.read(EXECUTED / path.name, as_version=4)
        if [cell.source for cell in run.cells] == [cell.source for cell in stored.cells]:
            return run
    log.warning("%s has no figures yet. Run: pytest tests/docs/test_notebooks.py", path.name)
    return stored


def _outputs(cell: nbformat.NotebookNode) -> Iterator[dict[str, str]]:
    for output in cell.outputs:
        if output.get("name") == "stdout":
            yield {"text/plain": output.text}
        elif "data" in output:
            yield output.data


def _with_mathml(text: str) -> str:
    """Browsers draw MathML themselves, so the site loads no script for it."""
    text = re.sub(r"\$\$(.+?)\$\$", lambda m: convert(m[1], display="block"), text, flags=re.S)
    return re.sub(r"\$(.+?)\$", lambda m: convert(m[1]), text)
