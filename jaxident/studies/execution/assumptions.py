"""Whether a method's standard errors assume the noise that the study draws."""

import numpy as np
from jaxtyping import Float

from jaxident.numerics.compilation import on_host
from jaxident.simulation.noise import COUNTS, LOG_NORMAL, Noise
from jaxident.studies.kernels import TrialSource

_FALSE_ALARM = 1e-5
# Deviations this close to each other move a standard error by about 1 %.
_EQUAL = 1.2
# A noise function is judged on so many records, and on no more values than this.
_RECORDS, _VALUES = (16, 256), 2**20


def departures(
    noise: Noise, source: TrialSource, deviations: np.ndarray, likelihoods: tuple[str | None, ...]
) -> list[str]:
    """How the `noise` differs from what each output's likelihood assumes, as adjectives.

    An output that is not fitted has none. Heavy tails are no departure, since they leave the errors
    of least squares valid.
    """
    found = []
    with np.errstate(all="ignore"):
        for column, likelihood in enumerate(likelihoods):
            if likelihood is None:
                continue
            if likelihood in COUNTS:
                if noise.law not in (likelihood, "poisson"):
                    found.append("not Poisson" if likelihood == "poisson" else "not of counts")
                continue
            assumed = np.abs(source.outputs[:, column]) if likelihood == LOG_NORMAL else 1
            sizes = deviations[:, column] / assumed
            if callable(noise.law):
                drawn = _draws(source)[:, column]
                drawn = drawn * sizes[None, : drawn.shape[1]]
                unequal, correlated = _is_unequal(drawn), _is_correlated(drawn)
            else:
                unequal, correlated = np.fmax.reduce(sizes) > _EQUAL * np.fmin.reduce(sizes), False
            size = "not proportional" if likelihood == LOG_NORMAL else "of unequal size"
            found += [size] * bool(unequal) + ["correlated"] * correlated
    return list(dict.fromkeys(found))


def _draws(source: TrialSource) -> Float[np.ndarray, "records outputs samples"]:
    count = int(np.clip(_VALUES // source.outputs.size, *_RECORDS))
    numbers = np.arange(count, dtype=np.uint32)
    if count * source.outputs.size <= _VALUES:
        return np.asarray(on_host(TrialSource.draw)(source, numbers))
    most = _VALUES // count
    one_by_one = (on_host(TrialSource.draw)(source, each) for each in numbers[:, None])
    return np.concatenate([np.array(each[..., :most]) for each in one_by_one])


def _is_correlated(drawn: Float[np.ndarray, "records samples"]) -> bool:
    """Whether neighbours agree in sign more or less often than chance, which needs no moments."""
    signs = np.nan_to_num(np.sign(drawn - _median(drawn)))
    signs -= np.isfinite(drawn) * signs.sum() / np.isfinite(drawn).sum()  # ties leave a mean
    return _differs_from_zero((signs[:, 1:] * signs[:, :-1]).sum(axis=1, keepdims=True))


def _is_unequal(drawn: Float[np.ndarray, "records samples"]) -> bool:
    """Whether some stretch of the record holds more or fewer than its share of the large values."""
    sizes = np.abs(drawn - _median(drawn))
    large, seen = sizes > _median(sizes), np.isfinite(sizes)
    excess = large - seen * large.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    firsts = np.unique(np.arange(16) * drawn.shape[1] // 16)
    return _differs_from_zero(np.add.reduceat(np.nan_to_num(excess), firsts, axis=1))


def _median(values: np.ndarray) -> float:
    return float(np.median(finite)) if (finite := values[np.isfinite(values)]).size else 0.0


def _differs_from_zero(values: Float[np.ndarray, "records statistics"]) -> bool:
    """Student's test of each column, across the independent records."""
    from scipy.special import stdtrit

    count, columns = values.shape
    limit = stdtrit(count - 1, 1 - _FALSE_ALARM / (2 * columns))
    return bool((abs(values.mean(0)) > limit * values.std(0, ddof=1) / count**0.5).any())
