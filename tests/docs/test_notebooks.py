"""The notebooks run in a real kernel, where their own assertions check what their text claims."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


class ThisInterpreter(AsyncKernelManager):
    """Sees no installed kernel, so that `python3` is ipykernel's own, on `sys.executable`."""

    def __init__(self, **options):
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_is_stored_without_outputs_or_machine_metadata(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert notebook.metadata == {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    assert not any(cell.metadata for cell in notebook.cells)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@each_notebook
def test_runs_quietly_and_shows_its_figures(path, tmp_path, monkeypatch, cache):
    """The result is kept in pytest's cache, from which the site takes the figures."""
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("JAX_ENABLE_X64", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, kernel_manager_class=ThisInterpreter, timeout=600)
    client.execute(cwd=tmp_path)

    for cell in code_cells(notebook):
        assert not [
            out.text
            for out in cell.outputs
            if "Warning: " in out.get("text", "") and out.name == "stderr"
        ]
        images = sum("image/png" in out.get("data", {}) for out in cell.outputs)
        assert images == cell.source.count("plt.subplots(") + cell.source.count("ji.plot_")
    nbformat.write(notebook, cache.mkdir("notebooks") / path.name)
