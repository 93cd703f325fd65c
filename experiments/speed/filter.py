"""The fully overlapping filter against SciPy: three derivatives of 200 records of 10,000 samples.

`oaconvolve` applies the same kernels. `savgol_filter` takes each derivative at its own degree,
which gives the same numbers away from the record's ends.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.signal import oaconvolve, savgol_filter

from jaxident.filters import apply_kernels, paper_kernels


def seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def by_oaconvolve(kernels: np.ndarray, records: np.ndarray) -> list[np.ndarray]:
    return [oaconvolve(records, kernel[None, ::-1], "valid", axes=-1) for kernel in kernels]


def by_oaconvolve_at_once(kernels: np.ndarray, records: np.ndarray) -> np.ndarray:
    return oaconvolve(records[:, None], kernels[None, :, ::-1], "valid", axes=-1)


def by_savgol(kernels: np.ndarray, records: np.ndarray) -> list[np.ndarray]:
    count, window = kernels.shape
    return [savgol_filter(records, window, d, deriv=d, mode="constant") for d in range(count)]


def compare(window: int, records: np.ndarray, repeats: int) -> str:
    kernels = paper_kernels(window, 2)
    ours = partial(apply_kernels, kernels, jax.device_put(records), 1)
    first = seconds(ours)
    expected = np.stack(by_oaconvolve(kernels, records), axis=-1)
    if (np.abs(ours() - expected) > 1e-10 * np.abs(expected).max(axis=(0, 1))).any():
        raise SystemExit(f"The results differ from SciPy's at window {window}.")
    peers = (by_oaconvolve, by_oaconvolve_at_once, by_savgol)
    runs = [ours, *(partial(peer, kernels, records) for peer in peers)]
    own, apart, together, savgol = np.min([[*map(seconds, runs)] for _ in range(repeats)], axis=0)
    overlap_add = min(apart, together)
    return (
        f"| {window} | {1e3 * own:.0f} | {1e3 * overlap_add:.0f} | {1e3 * savgol:.0f} "
        f"| {min(overlap_add, savgol) / own:.1f}x | {first - own:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, nargs="+", default=[11, 50, 100, 200, 400, 1000])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    records = np.random.default_rng(0).standard_normal((200, 10_000))
    print("| Window | jaxident, ms | oaconvolve, ms | savgol_filter, ms | Gain | Compilation, s |")
    print("|---|---|---|---|---|---|")
    with jax.enable_x64(True):
        for window in options.windows:
            print(compare(window, records, options.repeats), flush=True)


if __name__ == "__main__":
    main()
