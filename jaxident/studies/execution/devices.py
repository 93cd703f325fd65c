"""Compile a kernel for the local devices, looped over batches that fit a memory budget."""

import contextlib
import dataclasses
import math
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import Array

from jaxident.numerics.compilation import quick_options
from jaxident.studies.kernels import AnyMethod, Kernel, Trials
from jaxident.studies.kernels.base import power_of_two

_CPU_OPTIONS = {
    # The compiler otherwise leaves half of each 512-bit register idle.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has trials of its own, so splitting single loops between cores only costs time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# These halve the time that the plug-in takes to compile, and add a quarter to its time to run.
_BRIEF_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_ACCELERATOR_BATCH = 65_536
# Batched LAPACK calls that run at the same time can hang: see `jaxident.numerics.linalg`.
_LAPACK_BATCH = re.compile(r"@lapack_.* : \(.*?tensor<((?:\d+x)+)\d+x\d+x")
_ONE_AT_A_TIME = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Rebuild:
    """All of a kernel but its arrays. Equal ones share a compilation."""

    structure: Any
    constants: tuple

    def __call__(self, operands: list[Any]) -> Kernel:
        arrays = iter(operands)
        leaves = [next(arrays) if held is None else held[1] for held in self.constants]
        return jax.tree.unflatten(self.structure, leaves)


def separate(kernel: Kernel, precision: str) -> tuple[list[np.ndarray], Rebuild]:
    """A kernel's arrays in the given precision, and the way back from them to the kernel."""
    leaves, structure = jax.tree.flatten(kernel)
    arrays = [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    narrower = {"f": precision} | ({"i": "int32"} if precision == "float32" else {})
    arrays = [
        array.astype(narrower.get(array.dtype.kind, array.dtype), copy=False)
        if array.itemsize == 8
        else array
        for array in arrays
    ]
    constants = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return arrays, Rebuild(structure, constants)


def run_batches(
    rebuild: Rebuild, batch: int, batches: int, operands: list[Array], share: Array
) -> Trials:
    """One device's work: `share` holds its first trial and its number of batches."""
    first, count = share[0]
    kernel = jax.jit(lambda operands, trials: rebuild(operands)(trials))  # traced once

    def compute(step: Any) -> Trials:
        return kernel(operands, first + step * batch + jnp.arange(batch, dtype=jnp.uint32))

    def store(step: Array, results: Trials) -> Trials:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=step, axis=0)
        return jax.tree.map(put, results, compute(step))

    shapes = jax.eval_shape(compute, count)
    empty = jax.tree.map(lambda part: jnp.zeros((batches, *part.shape), part.dtype), shapes)
    results = jax.lax.fori_loop(jnp.zeros_like(count), count, store, empty)
    return jax.tree.map(lambda part: part[None], results)


@dataclass(frozen=True)
class Program:
    """A compiled kernel. A call computes up to `capacity` trials, spread over the devices."""

    compiled: Any
    operands: list[Any]
    devices: int
    batch: int
    batches: int
    memory: int
    wide: bool
    alone: bool

    @property
    def capacity(self) -> int:
        return self.devices * self.batch * self.batches

    def __call__(self, start: int, stop: int) -> Trials:
        """Arrays shaped `(batches, ..., batch)`, whose first `stop - start` trials are wanted."""
        steps = -(-(stop - start) // (self.batch * self.devices))
        firsts = start + self.batch * steps * np.arange(self.devices)
        counts = np.clip(-((firsts - stop) // self.batch), 0, steps)
        with jax.enable_x64(self.wide), _ONE_AT_A_TIME if self.alone else contextlib.nullcontext():
            results = self.compiled(self.operands, np.stack([firsts, counts], 1).astype(np.uint32))
            return jax.tree.map(
                lambda part: np.asarray(part)[:, :steps].reshape(-1, *part.shape[2:]), results
            )


def compile_kernel(kernel: Kernel, precision: str, memory: int, trials: int) -> Program:
    """`memory` is the bytes that one call may take on each accelerator, or on all CPU devices."""
    devices, wide, cpu = tuple(jax.local_devices()), precision == "float64", _on_cpu()
    operands, rebuild = separate(kernel, precision)
    shapes = tuple((operand.shape, operand.dtype) for operand in operands)
    options = dict(_CPU_OPTIONS)
    if isinstance(kernel, AnyMethod):  # they would slow the plug-in's few, hot loops
        options |= quick_options().get("compiler_options", {})
    elif getattr(kernel, "brief", False):
        options |= _BRIEF_OPTIONS

    def program(batch: int, batches: int) -> Program:
        lowered, batches_lapack = _lower(rebuild, shapes, devices, batch, batches, wide)
        if batches_lapack and batch > 1:
            return program(1, batch * batches)
        compiled, needed = _compile(lowered, tuple(options.items()) if cpu else (), wide)
        needed *= len(devices) if cpu else 1
        if needed > memory and batch > 1:
            return program(power_of_two(batch * memory / needed, batch // 2), batches)
        return Program(compiled, [], len(devices), batch, batches, needed, wide, batches_lapack)

    batch, batches = kernel.cpu_shape()
    enough = power_of_two(2 * trials / len(devices) - 1, _ACCELERATOR_BATCH)
    if cpu:  # a slow method, which runs one batch a call, should not compute far more than asked
        found = program(batch if batches > 1 else min(batch, enough), batches)
    else:  # a small batch shows what a trial takes, and so how many fit
        found = program(min(batch, enough), 1)
        found = program(power_of_two(found.batch * memory / max(found.memory, 1), enough), 1)
    with jax.enable_x64(wide):
        return replace(found, operands=jax.device_put(operands, _placement(devices, Spec())))


def _on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


@lru_cache(maxsize=128)
def _lower(
    rebuild: Rebuild, shapes: tuple, devices: tuple, batch: int, batches: int, wide: bool
) -> tuple[Any, bool]:
    """The program, and whether it hands LAPACK several matrices at once."""

    def study_trials(operands: list[Array], share: Array) -> Trials:
        return run_batches(rebuild, batch, batches, operands, share)

    run: Callable[..., Trials] = study_trials
    if len(devices) > 1:
        specs, mesh = (Spec(), Spec("trials")), _mesh(devices)
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    whole, split = _placement(devices, Spec()), _placement(devices, Spec("trials"))
    operands = [jax.ShapeDtypeStruct(*shape, sharding=whole) for shape in shapes]
    shares = jax.ShapeDtypeStruct((len(devices), 2), np.uint32, sharding=split)
    with jax.enable_x64(wide):
        lowered = jax.jit(run).lower(operands, shares)
    sizes = _LAPACK_BATCH.findall(lowered.as_text())
    return lowered, any(math.prod(map(int, size[:-1].split("x"))) > 1 for size in sizes)


@lru_cache(maxsize=128)
def _compile(lowered: Any, options: tuple, wide: bool) -> tuple[Any, int]:
    """The executable, and the bytes that a call takes on each device."""
    with jax.enable_x64(wide):
        try:
            compiled = lowered.compile(dict(options) or None)
        except jax.errors.JaxRuntimeError as error:
            if not any(option in str(error) for option, _ in options):
                raise
            compiled = lowered.compile()  # this XLA lacks the option
    sizes = compiled.memory_analysis()
    needed = 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return compiled, needed


def _mesh(devices: tuple) -> Mesh:
    return Mesh(np.array(devices), ("trials",), axis_types=(AxisType.Auto,))


def _placement(devices: tuple, spec: Spec) -> jax.sharding.Sharding:
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return NamedSharding(_mesh(devices), spec)
