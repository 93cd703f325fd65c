"""`fit`: from an equation and columns of samples to parameters. `pipeline` has its stages."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxident.estimators import Estimator
from jaxident.fitting.options import Outliers, requested
from jaxident.fitting.pipeline import fit_alone
from jaxident.fitting.result import Fit, with_derived
from jaxident.model import Model
from jaxident.model.censoring import Limits
from jaxident.model.checked import to_samples
from jaxident.model.columns import Sigma
from jaxident.model.interpolation import Interpolation
from jaxident.progress import progress
from jaxident.shooting.settings import Bounds, Refinement


def fit(
    equation: str | Model,
    data: Any,
    *,
    method: Estimator | str | None = None,
    refine: bool | Refinement = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    derived: Mapping[str, str] | None = None,
    interpolation: Interpolation | None = None,
    guess: Mapping[str, float] | None = None,
    by: str | None = None,
    each: str | Sequence[str] = (),
    sigma: Sigma = None,
    below: Limits = None,
    above: Limits = None,
    budget: int | None = None,
    outliers: Outliers = "set-aside",
    seconds: float | None = None,
) -> Fit:
    """Estimate the parameters of `equation`, a text or a `Model`, from `data`, with no guess.

    `data` maps `"t"`, each input and whatever is measured to a column, with NaN where a sample is
    missing. A DataFrame will do. A list of either is several records, and so is a long table whose
    column `by` names each row's record. Records share the parameters, except those in `each`.
    `sigma` maps an output to its standard deviation: a number, a column's name, or a formula such
    as `"a + b*c"`, whose new names are positive parameters. `below` and `above` map an output to a
    limit of detection: a sample at or beyond it is known only to lie there.
    `interpolation` says what the inputs do between samples: `"hold"`, `"linear"` or `"cubic"`.
    Left out, the data choose. Gross `outliers` are set aside and listed, unless that is `"keep"`.

    An equation that is linear in its parameters and fully measured is fitted by `method`, an
    estimator or its name; the default, `WeakForm()`, tunes itself. `refine` goes on to maximum
    likelihood, and takes a `Refinement` for other than Gaussian noise. Any other model is always
    fitted by maximum likelihood, after a search of about `budget` starts at most, which `guess` may
    help with values for any of the parameters. With `seconds`, it stops in time to return the
    best so far, with a warning.

    `fixed` holds parameters at known values, and `bounds` maps a name to `(low, high)`. `derived`
    names formulas of the parameters, such as `{"M": "1/b"}`. `bounds`, `each`, `sigma`, limits
    and repeated times imply `refine`.

    The fit is repeated where its residuals call for that: without an outlier, with another
    interpolation, or by a simulation or a search in place of a weak form that fails. `Fit.method`
    tells the outcome, and the logger `jaxident` each decision, at the level INFO.

    Bad input raises `InputError`. A fit that fails returns `ok` false, and says why in `warnings`.
    """
    with progress("Fitting"), requested(**locals()) as request:
        checked = to_samples(request.free, data, by=by, sigma=sigma, unbroken=bool(request.each))
        return with_derived(fit_alone(request, checked), request.derived)
