import pytest
from matplotlib.image import imread

from experiments.paper import __main__ as paper


def test_the_papers_tables_and_sampling_figures(tmp_path, capsys, monkeypatch):
    # The likelihood's slices are slow to compile, and the first notebook already draws them.
    monkeypatch.setattr(paper.likelihood_figures, "draw", lambda out: [])
    paper.regenerate(tmp_path / "new")
    text = (tmp_path / "new" / "paper-tables.md").read_text(encoding="utf-8")
    assert text in capsys.readouterr().out

    rows = [
        line.strip("| ").split(" | ")
        for line in text.splitlines()
        if line[2:3].isdigit() and line[0] == "|"
    ]
    assert [row[0] for row in rows] == ["50", "100", "200", "400"] * 2
    for row in rows:
        ours = [float(entry.split(" ± ")[0]) for entry in row[1::2]]
        assert ours == pytest.approx([float(entry) for entry in row[2::2]], rel=0.04)
    assert "| Noise variance | 0.0001 |" in text

    figures = sorted((tmp_path / "new").glob("*.png"))
    names = ["error-and-coverage", "sampling-distribution-1", "sampling-distribution-2"]
    assert [path.stem for path in figures] == names
    assert all(imread(path)[..., :3].std() > 0.05 for path in figures)
