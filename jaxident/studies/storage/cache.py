"""Results that are slow to compute and small, kept in memory and, for the command, on disk."""

import contextlib
import hashlib
import io
import os
import zipfile
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxident.files import write_atomically
from jaxident.studies.specification.description import describe, library_versions

MAX_BYTES = 256_000_000
_recent: OrderedDict[Any, tuple[np.ndarray, list]] = OrderedDict()


def remembered(
    compute: Callable[..., Any],
    *arguments: Any,
    folder: Path | None,
    on_miss: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The array `compute(*arguments)`, from an earlier call with equal arguments if there was one.

    Arguments that hold Python functions cannot be compared between processes, so their results
    stay out of `folder`. `on_miss` is called before anything is computed.
    """
    description = describe(arguments)
    key = (compute, description.text, *map(id, description.opaque))
    if key in _recent:
        _recent.move_to_end(key)
        return _recent[key][0]
    path = None
    if folder is not None and not description.opaque:
        text = f"{_code_version()} {compute.__qualname__} {description.text}"
        path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"
    value = _load(path) if path else None
    if value is None:
        on_miss()
        value = np.asarray(compute(*arguments))
        if path and value.nbytes < MAX_BYTES / 4:
            with contextlib.suppress(OSError):
                _save(path, value)
    value.flags.writeable = False
    _recent[key] = value, description.opaque  # holding them keeps their ids from being reused
    while len(_recent) > 1000 or sum(held.nbytes for held, _ in _recent.values()) > MAX_BYTES / 4:
        _recent.popitem(last=False)
    return value


def _load(path: Path) -> np.ndarray | None:
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            return archive["value"]
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None


def _save(path: Path, value: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(buffer := io.BytesIO(), value=value)
    write_atomically(path, buffer.getbuffer())
    total = 0
    for entry in sorted(os.scandir(path.parent), key=lambda each: -each.stat().st_mtime):
        if (total := total + entry.stat().st_size) > MAX_BYTES:
            os.unlink(entry)


@cache
def _code_version() -> str:
    """Changes with any library, and with any edit to this package."""
    digest = hashlib.sha256(str(library_versions()).encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
