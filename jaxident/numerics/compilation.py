"""Compilation for host-level calls, where a user waits for it and runs the result once."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Result = TypeVar("Result")

# XLA's older CPU emitters compile these many small loops in half the time, and run them as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def on_host(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` compiled, from NumPy to NumPy. It cannot be called inside a transformation."""
    compiled = _compiled(function)
    return lambda *args, **kwargs: jax.device_get(compiled(*args, **kwargs))


@cache
def quick_options() -> dict[str, Any]:
    """Keywords for a top-level `jit`."""
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # a later XLA may drop the option
        return {}
    return {"compiler_options": _QUICK}


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return eqx.filter_jit(function, **quick_options())
