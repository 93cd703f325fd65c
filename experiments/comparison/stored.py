"""The peers' chosen settings and the last results, kept by case and then by method."""

import json
import shutil
from pathlib import Path
from typing import Any

SETTINGS = Path(__file__).with_name("settings.json")
RESULTS = Path(__file__).with_name("results.json")
FORMAT = 1

Entries = dict[str, dict[str, Any]]


def results_file(out: Path, *, publish: bool) -> Path:
    """The stored results if they are to be rewritten, and otherwise a copy of them in `out`."""
    if publish:
        return RESULTS
    out.mkdir(parents=True, exist_ok=True)
    path = out / "comparison.json"
    if RESULTS.exists():
        shutil.copy(RESULTS, path)
    return path


def load(path: Path) -> Entries:
    if not path.exists():
        return {}
    stored = json.loads(path.read_text())
    if stored["format"] != FORMAT:
        raise SystemExit(f"{path} has format {stored['format']}. Delete it and measure again.")
    return stored["cases"]


def keep(path: Path, case: str, method: str, entry: dict[str, Any]) -> None:
    """Store one entry at once, so that an interrupted run loses little. Each takes one line."""
    cases = load(path)
    cases.setdefault(case, {})[method] = entry
    blocks = [
        f' "{key}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(values)}' for name, values in methods.items())
        + "\n }"
        for key, methods in cases.items()
    ]
    path.write_text(f'{{"format": {FORMAT}, "cases": {{\n' + ",\n".join(blocks) + "\n}}\n")
