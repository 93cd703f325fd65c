"""The memory budget, and how it is shared between batches and finished chunks."""

import os
import re
import warnings
from typing import Any

from jaxident.errors import InputError
from jaxident.numerics import machine
from jaxident.numerics.checks import is_number
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.worker import bytes_per_trial

_LEAST = 100_000
_CHUNK_BYTES = 8_000_000


def parse_memory(memory: Any) -> int:
    """Bytes, from a number or text such as `"500MB"`. `None` follows the device."""
    if memory is None:
        return machine.memory_budget(machine.devices()[0])
    pattern = r"\s*(\d{1,15}(?:\.\d*)?)\s*(?:([kmgt])(i?))?b?\s*"
    if isinstance(memory, str) and (match := re.fullmatch(pattern, memory.lower())):
        power = " kmgt".index(match[2] or " ")
        size = float(match[1]) * (1024 if match[3] else 1000) ** power
    else:
        size = float(memory) if is_number(memory) else 0
    if size < _LEAST:
        raise InputError(f'memory must be a size of at least 100kB, such as "2GB", not {memory!r}.')
    return int(size)


def for_batches(memory: int) -> int:
    return memory * 3 // 4


def largest_chunk(plan: Plan, memory: int, slots: int) -> int:
    """Trials in a chunk, so that those in flight and their copies fit in what batches leave."""
    share = (memory - for_batches(memory)) // (4 * slots)
    return max(1, min(_CHUNK_BYTES, share) // bytes_per_trial(plan))


def warn_if_over(needed: int, memory: int) -> None:
    if needed > memory:
        message = f"One trial alone needs {needed / 1e6:.3g} MB, which is over the memory budget."
        warnings.warn(message, stacklevel=2)


def check_room_for(plan: Plan, trials: int) -> None:
    """Refuse to start a run whose results this machine could not hold."""
    if not hasattr(os, "sysconf"):
        return
    needed = trials * bytes_per_trial(plan)
    if needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2:
        raise InputError(
            f"The trials would take {needed / 1e9:.3g} GB of memory. Store them with out=, or ask "
            "for the summary alone with keep_trials=False."
        )
