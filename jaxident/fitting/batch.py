"""Independent records on their way to their fits: together where that works, or else alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxident.errors import InputError
from jaxident.fitting import pipeline
from jaxident.fitting.case import Case
from jaxident.fitting.options import Request
from jaxident.fitting.result import Fit
from jaxident.fitting.together import Together, can_be_lane
from jaxident.model.checked import Checked, check_varies, each_record
from jaxident.model.parameters import ParameterTable
from jaxident.model.tables import FileTable, Part, reading_warnings


class Batch(NamedTuple):
    """Each of the `records` is checked, or is what is wrong with it. `table` suits any one."""

    request: Request
    table: ParameterTable
    records: list[Checked | InputError]
    labels: list[str]

    @staticmethod
    def of(request: Request, parts: Sequence[Part]) -> "Batch":
        found = zip(parts, each_record(request.free, parts, request.sigma), strict=True)
        records = [_on_its_own(request, part, record) for part, record in found]
        table = request.refinement.table(request.free, ["1"])
        return Batch(request, table, records, [part.label for part in parts])

    def case(self, index: int) -> Case | InputError:
        if isinstance(record := self.records[index], InputError):
            return record
        table = self.table
        if len(record.labels) > 1:  # gaps in its inputs have broken it
            table = self.request.refinement.table(self.request.free, record.labels)
        try:
            return pipeline.prepare(self.request, record, table)
        except InputError as error:
            return error

    def lanes(self, indices: Sequence[int]) -> dict[int, Case]:
        """Fresh cases, of those records that can be solved together."""
        cases = ((index, self.case(index)) for index in indices)
        return {i: case for i, case in cases if isinstance(case, Case) and can_be_lane(case)}

    def fit(self, indices: Sequence[int], together: Together | None) -> dict[int, Fit]:
        fits = {}
        if together and (lanes := self.lanes(indices)):
            solved = set(map(id, together.solve([*lanes.values()])))
            fits = {i: pipeline.report(case) for i, case in lanes.items() if id(case) in solved}
        return {index: fits.get(index) or self._alone(index) for index in indices}

    def _alone(self, index: int) -> Fit:
        if isinstance(record := self.records[index], InputError):
            return self._unfitted(index, record)
        try:
            return pipeline.fit_alone(self.request, record)
        except InputError as error:
            return self._unfitted(index, error)

    def _unfitted(self, index: int, cause: InputError) -> Fit:
        model = self.request.model
        return Fit(
            model,
            params=dict.fromkeys(model.parameters, np.nan),
            covariance=np.full((len(model.parameters),) * 2, np.nan),
            ok=False,
            warnings=[str(cause)],
            method="none",
            settings={},
            samples=0,
            records=1,
            labels=(self.labels[index],),
        )


def _on_its_own(request: Request, part: Part, record: Checked | InputError) -> Checked | InputError:
    """With what `to_samples` checks and reports once for all the records of one fit."""
    if isinstance(record, InputError):
        return record
    try:
        check_varies(request.free, record.samples.outputs)
    except InputError as error:
        return error
    if isinstance(part.table, FileTable):
        record.warnings[:0] = reading_warnings(part.table, request.by)
    return record
