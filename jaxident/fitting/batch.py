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
        records = list(each_record(request.free, parts, request.sigma))
        for part, record in zip(parts, records, strict=True):
            if isinstance(record, Checked) and isinstance(part.table, FileTable):
                record.warnings[:0] = reading_warnings(part.table, request.by)
        table = request.refinement.table(request.free, ["1"])
        return Batch(request, table, records, [part.label for part in parts])

    def case(self, index: int) -> Case | InputError:
        if isinstance(record := self.records[index], InputError):
            return record
        model, table = self.request.free, self.table
        if len(record.labels) > 1:
            table = self.request.refinement.table(model, record.labels)
        try:
            check_varies(model, record.samples.outputs)
            return pipeline.prepare(self.request, record, table)
        except InputError as error:
            return error

    def lanes(self, indices: Sequence[int]) -> list[Case]:
        """Fresh cases, of those records that can be solved together."""
        return [c for c in map(self.case, indices) if isinstance(c, Case) and can_be_lane(c)]

    def fit(self, indices: Sequence[int], together: Together | None) -> dict[int, Fit]:
        cases, fits = {index: self.case(index) for index in indices}, {}
        lanes = [case for case in cases.values() if isinstance(case, Case) and can_be_lane(case)]
        solved = set(map(id, together.solve(lanes))) if together and lanes else set()
        for index, case in cases.items():
            if isinstance(case, InputError):
                fits[index] = self._unfitted(index, case)
            else:
                fits[index] = pipeline.report(case) if id(case) in solved else self._alone(index)
        return fits

    def _alone(self, index: int) -> Fit:
        record = self.records[index]
        assert isinstance(record, Checked)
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
