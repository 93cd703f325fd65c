"""Compilation for host-level calls, where a user waits for it and runs the result once."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import subjaxprs

Result = TypeVar("Result")

# XLA's older CPU emitters compile these many small loops in half the time, and run them as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}

# A forked process inherits JAX's runtime without its threads, and a program waits for them forever.
# Inside `float64_on_cpu` it enters this context, which is part of the key of JAX's caches. So every
# program is compiled anew, and that can be refused. Work that NumPy does alone goes on.
_FORKED = jax.make_user_context(default_value=False)
_runtime_is_inherited = False


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For sequential work, such as one solve or one fit, which an accelerator only slows.

    Like JAX's own contexts, it holds in this thread alone, and belongs outside any `jit`.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if _runtime_is_inherited:
            stack.enter_context(_FORKED(True))
        if jax.default_backend() != "cpu":  # naming the default would compile everything again
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def on_host(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` compiled, from NumPy to NumPy. It cannot be called inside a transformation."""
    compiled = _compiled(function)
    return lambda *args, **kwargs: jax.device_get(compiled(*args, **kwargs))


def primitives(function: Callable[..., Any], *arguments: Any) -> set[str]:
    """The names of all the operations that `function` performs, at any depth."""
    programs, found = [jax.make_jaxpr(function)(*arguments).jaxpr], set()
    while programs:
        found |= {step.primitive.name for step in programs[-1].eqns}
        programs += subjaxprs(programs.pop())
    return found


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


def _after_fork() -> None:
    global _runtime_is_inherited
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    if not _runtime_is_inherited and getattr(bridge, "backends_are_initialized", bool)():
        _runtime_is_inherited = True
        jax.monitoring.register_scalar_listener(_refuse_to_compile)


def _refuse_to_compile(event: str, *_: Any, **__: Any) -> None:
    if _FORKED.value and event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
        raise RuntimeError(
            "This process was forked after its parent had used JAX, so it would hang. Start the "
            'workers with multiprocessing.get_context("spawn"), or fit all the records in one '
            "call of ji.fit_many."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
