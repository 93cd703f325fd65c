"""Studies of the plug-in estimator as n grows, under the paper's schedule for the window."""

import jaxident as ji
from jaxident.simulation import Noise
from jaxident.studies import Study, StudyResult, run_study
from jaxident.theory import Holder

SAMPLES = (1_000, 10_000, 100_000, 1_000_000)
# sin has Hölder constant 1 everywhere, so unbounded noise is allowed.
SINE = ji.System("x' = a*sin(x)", {"a": -1}, [1.5], 2)


def scheduled_study(
    system: ji.System, noise: Noise, holder: Holder, ridge: float | str, trials: int
) -> StudyResult:
    method = {"name": "plug-in", "window": "paper", "ridge": ridge}
    study = Study(
        system, noise=noise, samples=SAMPLES, methods=method, trials=trials, holder=holder
    )
    return run_study(study)
