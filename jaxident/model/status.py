"""How traced code reports failure, so that one bad trial never spoils a batch."""

from enum import IntEnum

from jaxtyping import Array, ArrayLike, Int32

from jaxident.numerics.backend import namespace


class Status(IntEnum):
    """The outcome of one record. Stored studies hold these numbers, so they never change.

    0. `OK`
    1. `NON_FINITE`: the data, or the equation on them, is not finite
    2. `SINGULAR`: the data cannot separate the parameters
    3. `TOO_FEW_SAMPLES`
    4. `UNEVEN_TIMES`: not the times that the method was set up for
    5. `DIVERGED`: the simulation diverged or ran out of steps
    6. `NOT_CONVERGED`
    7. `UNRESOLVED`: the sampling, step or window is too coarse
    8. `NOT_IMPROVED`: in stored studies only; refinement found nothing better than its start
    9. `NO_SIGNAL`: a blank, which a constant fits as well as the model does
    """

    OK = 0
    NON_FINITE = 1
    SINGULAR = 2
    TOO_FEW_SAMPLES = 3
    UNEVEN_TIMES = 4
    DIVERGED = 5
    NOT_CONVERGED = 6
    UNRESOLVED = 7
    NOT_IMPROVED = 8
    NO_SIGNAL = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "succeeded",
    Status.NON_FINITE: "the data, or the equation evaluated on them, is not finite",
    Status.SINGULAR: "the data cannot separate the parameters",
    Status.TOO_FEW_SAMPLES: "there are too few usable samples",
    Status.UNEVEN_TIMES: "the method was set up for evenly spaced times, and these are not",
    Status.DIVERGED: "the simulation diverged or ran out of steps",
    Status.NOT_CONVERGED: "the iteration did not converge",
    Status.UNRESOLVED: "the step or window is too coarse for the dynamics",
    Status.NOT_IMPROVED: "refinement found nothing better than its start",
    Status.NO_SIGNAL: "the record shows no signal: a constant fits it as well as the model",
}


def first_failure(*checks: tuple[ArrayLike, Status | Array]) -> Int32[Array, "..."]:
    """The status of the first `(failed, status)` pair whose flag is set, else `OK`."""
    xp = namespace(checks)
    result = xp.int32(Status.OK)
    for failed, status in reversed(checks):
        result = xp.where(failed, xp.asarray(status, xp.int32), result)
    return result
