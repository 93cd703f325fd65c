"""Compilation for host-level calls, where a user waits for it and runs the result once."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Result = TypeVar("Result")

# XLA's older CPU emitters compile these many small loops in half the time, and run them as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For sequential work, such as one solve or one fit, which an accelerator only slows.

    Like JAX's own contexts, it holds in this thread alone, and belongs outside any `jit`.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() != "cpu":  # naming the default would compile everything again
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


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
