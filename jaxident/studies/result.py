"""What a study returns."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxident.files import to_plain
from jaxident.model import Status
from jaxident.studies.clusters import FALSE_ALARM, find_clusters
from jaxident.studies.design import cell_designs
from jaxident.studies.execution.precision import precision_warnings
from jaxident.studies.kernels import Trials
from jaxident.studies.leading import Leading
from jaxident.studies.specification.description import Header
from jaxident.studies.storage.datasets import summary_dataset, trials_dataset
from jaxident.studies.summary import Tally, fitted_slopes, statistics
from jaxident.studies.tables import cluster_warnings, study_text

if TYPE_CHECKING:
    import xarray

_STATUS_NAMES = [*(status.name.lower() for status in Status), "other"]


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult:
    """The `summary` and every trial of a study. Printing it gives a table.

    `trials` is the count in each cell. `header`, which labels the cells, is internal.

    Cells are ordered by system, noise, schedule and method. Each is labelled with its `estimator`,
    `noise`, `samples`, `window`, `ridge`, `sampling` and other `settings`; a window or ridge that
    does not apply is NaN. A list of systems adds `system` and `duration`, and `times` adds
    `schedule`, counting from 0. `truth` is over `parameter`. It gains `cell` for a list of systems,
    and in `dataset` it gains `trial` under `spread`.
    """

    trials: int
    header: Header
    _tally: Tally
    _leading: Leading
    # Each chunk's first trial and results, in order.
    _read: Callable[[], Iterable[tuple[int, Trials]]]
    _notes: list[str] = field(default_factory=list)

    @cached_property
    def summary(self) -> "xarray.Dataset":
        """Each cell's statistics over its successful trials, with their Monte-Carlo errors."""
        return summary_dataset(self.header, self.statistics).assign_attrs(trials=self.trials)

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """Every trial's `estimate` and `status`. If they would not fit in memory, use `chunks`."""
        import xarray

        return xarray.concat(
            list(self.chunks()), "trial", data_vars="all", coords="minimal", compat="override"
        )

    def chunks(self) -> Iterator["xarray.Dataset"]:
        """`dataset` in consecutive pieces, read one at a time if the study is stored."""
        return (trials_dataset(self.header, start, trials) for start, trials in self._read())

    @cached_property
    def statistics(self) -> dict[str, np.ndarray]:
        """The variables of `summary` as NumPy arrays."""
        return statistics(self.header, self._tally, self._leading.errors(self.header))

    @property
    def slopes(self) -> list[dict[str, Any]]:
        """Log-log slopes of mean absolute error against the sample count, where that varies."""
        return fitted_slopes(self.header, self.statistics)

    @property
    def ok(self) -> bool:
        """Whether any trial succeeded."""
        return bool(self._tally.statuses[:, 0].any())

    @property
    def warnings(self) -> list[str]:
        counts = self._tally.statuses
        causes = [status.message for status in Status] + ["the method gave a status of its own"]
        failures = [
            f"{counts[:, code].sum():,} trial(s) in {np.count_nonzero(counts[:, code])} cell(s) "
            f"failed and are left out of the statistics: {causes[code]}."
            for code in range(1, len(causes))
            if counts[:, code].any()
        ]
        lost = np.where(self.header.is_estimated, counts[:, :1] - self._tally.defined[:, :-1], 0)
        undefined = [
            f"{name} is undefined in {count:,} trial(s), which its statistics leave out."
            for name, count in zip(self.header.truth, lost.sum(axis=0).tolist(), strict=True)
            if count
        ]
        found = [*failures, *undefined, *cluster_warnings(self._labels, self._clusters)]
        return [*self._notes, *precision_warnings(self.header), *self.header.warnings, *found]

    def to_dict(self) -> dict[str, Any]:
        """The summary as strict JSON data, in which `None` stands for a number that is unknown."""
        header, given = self.header, self.header.specification
        by_cell = dict(zip(header.truth, to_plain(header.true_values.T), strict=True))
        spread = {name: None for system in header.systems for name in system.get("spread", ())}
        optional = {"terms": header.terms, "times": given.get("times"), "drawn": list(spread)}
        return {
            "format": header.format,
            "ok": self.ok,
            "trials": self.trials,
            "seed": header.specification["seed"],
            "precision": header.specification["precision"],
            "truth": by_cell if header.truths else header.truth,
            **{key: value for key, value in optional.items() if value},
            "cells": [self._cell(number) for number in range(len(header.cells))],
            "slopes": to_plain(self.slopes),
            "warnings": self.warnings,
            "versions": header.versions,
        }

    def details(self) -> str:
        """A table for each statistic, as `jaxident study --details` prints them."""
        return study_text(self.to_dict(), details=True)

    def __str__(self) -> str:
        return study_text(self.to_dict(), details=False)

    def __repr__(self) -> str:
        return str(self)

    @cached_property
    def _labels(self) -> list[dict[str, Any]]:
        pairs = zip(self.header.cells, cell_designs(self.header), strict=True)
        return [dataclasses.asdict(cell) | {"design": design} for cell, design in pairs]

    @cached_property
    def _clusters(self) -> list[dict[str, list[dict[str, Any]]]]:
        """For each cell, those of each parameter that has any."""
        header, found = self.header, []
        settings = header.specification["precision"], FALSE_ALARM / header.true_values.size
        cells = itertools.chain.from_iterable(self._leading.errors(header))
        for errors, truth in zip(cells, np.nan_to_num(header.true_values), strict=True):
            rows = itertools.compress(
                zip(header.truth, errors, truth, strict=True), header.is_parameter
            )
            each = ((name, find_clusters(row, true, *settings)) for name, row, true in rows)
            found.append({name: clusters for name, clusters in each if clusters})
        return found

    def _cell(self, number: int) -> dict[str, Any]:
        cell = self._labels[number] | {"clusters": self._clusters[number]}
        if self.header.estimated:
            cell["estimated"] = [
                *itertools.compress(self.header.truth, self.header.is_estimated[number])
            ]
        for name, values in self.statistics.items():
            value = values[number]
            keys = self.header.terms if name.startswith("chosen") else self.header.truth
            cell[name] = dict(zip(keys, value, strict=True)) if value.ndim else value
        counts = zip(_STATUS_NAMES[1:], self._tally.statuses[number, 1:].tolist(), strict=True)
        cell["failures"] = {name: count for name, count in counts if count}
        return to_plain(cell)
