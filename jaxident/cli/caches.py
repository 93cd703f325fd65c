"""What the command keeps between runs, so that a repeated one starts quickly."""

import contextlib
import os
import re
from pathlib import Path

import jax
import platformdirs

_MAX_BYTES = 1_000_000_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def cache_folder() -> Path | None:
    """`JAXIDENT_CACHE`, or the user's cache folder; `None` if it is `off` or cannot be written."""
    chosen = os.environ.get("JAXIDENT_CACHE")
    if chosen == "off":
        return None
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("jaxident")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else None


def keep_compiled_programs() -> None:
    """Switch on JAX's persistent cache, in the user's own folder for it if they have set one."""
    if (folder := cache_folder()) is None:
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
        _restore_access_times(folder / "compiled")


def _restore_access_times(folder: Path) -> None:
    """JAX stores nothing more once an entry lacks its `-atime` file, as a kill can leave it."""
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        needed = {name.removesuffix("cache") + "atime" for name in names if name.endswith("-cache")}
        for name in needed - names:
            (folder / name).touch()  # empty, it reads as the oldest


def is_cache_trouble(message: str) -> bool:
    """Whether JAX is warning of its cache, which costs only time. Damaged entries are dropped."""
    if (damaged := _UNREADABLE.match(message)) and (folder := cache_folder()):
        for path in folder.glob(f"compiled/{damaged[1]}-*"):
            with contextlib.suppress(OSError):
                path.unlink()
    return "persistent compilation cache" in message
