"""The README's figure: a fit of a simulated oral dose, with only the blood level measured."""

import numpy as np
from scipy.integrate import odeint

import jaxident as ji
from experiments.output import parser_for, save

MODEL = """
dgut/dt = -ka*gut
dc/dt = ka*gut/V - Vmax*c/(Km + c)
gut(0) = 900
c(0) = 0
"""


def rates(state: np.ndarray, t: float) -> list[float]:
    gut, c = state
    return [-0.3 * gut, 0.3 * gut / 45 - 1.2 * c / (5 + c)]


def main() -> None:
    out = parser_for(__doc__).parse_args().out
    t = np.arange(0, 48, 0.5)
    c = odeint(rates, [900, 0], t)[:, 1] + np.random.default_rng(0).normal(0, 0.5, t.size)
    data = {"t": t, "c": c}
    fit = ji.fit(MODEL, data)
    print(fit)
    figure = ji.plot_fit(fit, data)
    figure.set_size_inches(9, 5)
    save(figure, out, "dose")


if __name__ == "__main__":
    main()
