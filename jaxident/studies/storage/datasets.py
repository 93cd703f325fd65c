"""Trials and statistics as labelled xarray datasets."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxident.model import Status
from jaxident.studies.design import places
from jaxident.studies.kernels import Trials
from jaxident.studies.specification.description import Header

if TYPE_CHECKING:
    import xarray


def trials_dataset(header: Header, start: int, trials: Trials) -> "xarray.Dataset":
    variables: dict[str, Any] = {
        name: ((*_dimensions(name)[: part.ndim - 1], "trial"), part)
        for name, part in trials._asdict().items()
        if part is not None and name != "truth"
    }
    numbers = np.arange(start, start + trials.status.shape[1], dtype=np.int32)
    coordinates: dict[str, Any] = {"trial": numbers}
    if trials.truth is not None:
        coordinates["truth"] = _truth(header, trials.truth, "trial")
    dataset = _labelled(header, variables, coordinates)
    dataset["status"].attrs = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    return dataset


def summary_dataset(header: Header, statistics: Mapping[str, np.ndarray]) -> "xarray.Dataset":
    return _labelled(header, {k: (_dimensions(k)[: v.ndim], v) for k, v in statistics.items()}, {})


def _dimensions(name: str) -> tuple[str, str]:
    return "cell", "term" if name.startswith("chosen") else "parameter"


def _truth(header: Header, by_cell: np.ndarray, *more: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The cells of one system share it."""
    dimensions = ("cell", "parameter", *more)
    return (dimensions, by_cell) if header.truths else (dimensions[1:], by_cell[0])


def _labelled(header: Header, variables: dict, coordinates: dict) -> "xarray.Dataset":
    import xarray  # slow to import, and the command needs it only for --out

    def column(name: str, dtype: Any) -> tuple[str, np.ndarray]:
        return "cell", np.array([getattr(cell, name) for cell in header.cells], dtype)

    labels = {
        "cell": np.arange(len(header.cells), dtype=np.int32),
        # Not "method": xarray's `sel` has an argument of that name, so it would ignore the label.
        "estimator": column("method", object),
        "samples": column("samples", np.int32),
        "noise": column("noise", object),
        "window": column("window", float),
        "ridge": column("ridge", float),
        "sampling": column("sampling", object),
        "settings": ("cell", np.array([json.dumps(c.settings) for c in header.cells], object)),
        "parameter": np.array(list(header.truth), object),
        "truth": _truth(header, header.true_values),
    }
    if header.truths:
        labels["system"] = "cell", np.array(numbers := places(header)["system"], np.int32)
        labels["duration"] = "cell", np.array([header.systems[i]["duration"] for i in numbers])
    if "times" in header.specification:
        labels["schedule"] = "cell", np.array(places(header)["schedule"], np.int32)
    if header.terms:
        labels["term"] = np.array(list(header.terms), object)
        labels["in_system"] = "term", np.array(list(header.terms.values()))
    attributes = {
        "seed": str(header.specification["seed"]),
        "specification": json.dumps(header.specification),
        "versions": json.dumps(header.versions),
    }
    return xarray.Dataset(variables, labels | coordinates, attributes)
