"""Models that need the search, of the kinds that are hard for it. SciPy gives their truth."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.integrate import solve_ivp

import jaxident as ji


@dataclass(frozen=True)
class Problem:
    """`inputs` are formulas of `t` for NumPy to sample. `start` lists every state."""

    equation: str
    params: dict[str, float]
    start: list[float]
    measured: list[str]
    times: np.ndarray
    inputs: dict = field(default_factory=dict)

    @property
    def model(self) -> ji.Model:
        return ji.Model.parse(self.equation, measured=self.measured)

    def outputs(self, params: list[float], start: list[float], **options: float) -> np.ndarray:
        model = self.model

        def point(t: float, state: np.ndarray) -> tuple:
            lags = zip(model.signals, model.delays(params), strict=True)
            return params, state, [self.inputs[s.input](np.maximum(t - d, 0)) for s, d in lags], t

        options = {"rtol": 1e-9, "atol": 1e-12, "max_step": self.times[-1] / 200} | options
        span = 0, self.times[-1]
        run = solve_ivp(
            lambda *at: model.rates(*point(*at)), span, start, "LSODA", self.times, **options
        )
        return np.array(model.observations(model.outputs, *point(run.t, run.y)))

    def data(self, noise: float, seed: int) -> tuple[dict[str, np.ndarray], float]:
        """Samples with `noise` as a share of each output's RMS, and the truth's log-likelihood."""
        clean = self.outputs([self.params[name] for name in self.model.parameters], self.start)
        errors = np.random.default_rng(seed).standard_normal(clean.shape)
        errors *= noise * np.sqrt(np.mean(clean**2, axis=1, keepdims=True))
        data = {"t": self.times} | dict(zip(self.measured, clean + errors, strict=True))
        data |= {name: formula(self.times) for name, formula in self.inputs.items()}
        squares = np.mean(errors**2, axis=1)
        return data, float(-len(self.times) / 2 * (np.log(2 * np.pi * squares) + 1).sum())

    def rescaled(self, seed: int) -> "Problem":
        """With each parameter in a random unit, from 1e-4 to 1e4."""
        powers = np.random.default_rng(seed).integers(-4, 5, len(self.params))
        units = dict(zip(self.params, 10.0**powers, strict=True))

        def scaled(name: re.Match) -> str:
            return f"({units[name[0]]:g}*{name[0]})" if name[0] in units else name[0]

        params = {name: value / units[name] for name, value in self.params.items()}
        return replace(
            self, equation=re.sub(r"\b[A-Za-z]\w*", scaled, self.equation), params=params
        )


def _grid(duration: float, samples: int) -> np.ndarray:
    return np.linspace(0, duration, samples)


def _chain(size: int) -> Problem:
    lines = ["x0' = k0 - V0*x0/(1 + x0)"]
    lines += [f"x{i}' = k{i}*x{i - 1} - V{i}*x{i}/(1 + x{i})" for i in range(1, size)]
    params = {f"k{i}": 0.5 + 0.07 * i for i in range(size)}
    params |= {f"V{i}": 1.2 + 0.4 * (i % 3) + 0.1 * i for i in range(size)}
    lines = [line.replace("/(1 + x0)", "/(1 + x0^2/9)") for line in lines]
    lines[-1] = lines[-1].replace(f"V{size - 1}*", f"V{size - 1}^2*")
    start = [2.0 * (i % 2) + 0.1 for i in range(size)]
    return Problem("; ".join(lines), params, start, [f"x{i}" for i in range(size)], _grid(15, 200))


PROBLEMS = {
    "robertson": Problem(
        "A' = -k1*A + k3*B*C; B' = k1*A - k3*B*C - k2*B^2; C' = k2*B^2; A(0) = 1; B(0) = 0; C(0) "
        "= 0",
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        [1, 0, 0],
        ["A", "B"],
        np.geomspace(1e-4, 1e4, 60),
    ),
    "relaxation": Problem(
        "eps*x' = y - x^3/3 + x; y' = -w*x",
        {"eps": 0.01, "w": 1.3},
        [2, 0.67],
        ["x"],
        _grid(6, 300),
    ),
    "lorenz-from-x": Problem(
        "x' = s*(y - x); y' = r*x - y - x*z; z' = x*y - b*z",
        {"s": 10, "r": 28, "b": 8 / 3},
        [-8, 8, 27],
        ["x"],
        _grid(20, 1000),
    ),
    "chua": Problem(
        "x' = a*(y - x + m*tanh(g*x) - 0.3*x + 0.6*x); y' = x - y + z; z' = -b*y",
        {"a": 9.5, "m": 0.45, "g": 1.1, "b": 14.3},
        [0.7, 0, 0],
        ["x", "y", "z"],
        _grid(40, 800),
    ),
    "unknown-frequency": Problem(
        "x' = -k*x + A*sin(w*t + phase)",
        {"k": 0.7, "A": 2, "w": 7.3, "phase": 2},
        [1],
        ["x"],
        _grid(30, 600),
    ),
    "two-tones": Problem(
        "x'' = -k*x - c*x' + F*cos(w*t)",
        {"k": 20, "c": 0.2, "F": 3, "w": 1.7},
        [1, 0],
        ["x"],
        _grid(40, 800),
    ),
    "hill": Problem(
        "x' = V*u(t)^n/(K^n + u(t)^n) - d*x",
        {"V": 40, "n": 3.5, "K": 0.02, "d": 1.5},
        [0],
        ["x"],
        _grid(20, 200),
        {"u": lambda t: 0.03 + 0.028 * np.sin(0.6 * t)},
    ),
    "goodwin": Problem(
        "m' = a/(1 + r^n) - d*m; p' = m - d*p; r' = p - d*r",
        {"a": 1, "n": 12, "d": 0.4},
        [0.1, 0.2, 2.5],
        ["m"],
        _grid(60, 300),
    ),
    "negative": Problem(
        "T' = k*(T - Ta) + q*exp(b*t)",
        {"k": -0.3, "Ta": -12, "q": 9, "b": -0.05},
        [20],
        ["T"],
        _grid(60, 150),
    ),
    "ten-states": _chain(10),
    "arrhenius": Problem(
        "c' = -A*exp(-E/(8.314*(300 + 2*t)))*c^n",
        {"A": 2e8, "E": 6.5e4, "n": 1.5},
        [1],
        ["c"],
        _grid(60, 120),
    ),
    "dead-time": Problem(
        "tau*x' = -x + K*u(t - L)",
        {"tau": 2, "K": 3, "L": 4.2},
        [0],
        ["x"],
        _grid(80, 400),
        {"u": lambda t: np.sin(0.02 * t**1.5) + 0.5 * np.sin(0.9 * t)},
    ),
    "two-masses": Problem(
        "m*x'' = -k*x + g*(y - x) - c*x'; y'' = g*(x - y) + u(t)",
        {"m": 2, "k": 30, "g": 8, "c": 0.5},
        [0.2, 0, -0.1, 0],
        ["x"],
        _grid(30, 900),
        {"u": lambda t: np.sin(0.1 * t**2)},
    ),
    "double-pendulum": Problem(
        "2*a'' + l*b''*cos(a - b) = -l*b'^2*sin(a - b) - 2*g*sin(a) - c*a'; "
        "l*b'' + a''*cos(a - b) = a'^2*sin(a - b) - g*sin(b)",
        {"l": 0.7, "g": 9.81, "c": 0.05},
        [1.8, 0, 1, 0],
        ["a", "b"],
        _grid(12, 900),
    ),
    "bioreactor": Problem(
        "growth = mu*S/(Ks + S)*X; X' = growth - d*X; S' = -growth/Y; OD = X + blank; S(0) = 20",
        {"mu": 0.5, "Ks": 2, "d": 0.02, "Y": 0.4, "blank": 0.3},
        [0.02, 20],
        ["OD"],
        _grid(30, 90),
    ),
    "lockdown": Problem(
        "N = 1e6; b = b0*(1 - cut*(t > t0)); S' = -b*S*I/N; E' = b*S*I/N - E/4; I' = E/4 - I/6; "
        "cases = E/4; S(0) = N; E(0) = seed; I(0) = 0",
        {"b0": 0.7, "cut": 0.8, "t0": 38, "seed": 30},
        [1e6, 30, 0],
        ["cases"],
        _grid(100, 101),
    ),
    "two-compartments": Problem(
        "g' = -ka*g; c' = ka*g - (CL + Q)*c/V + Q*p/W; p' = Q*(c/V - p/W); y = c/V; "
        "g(0) = 500; c(0) = 0; p(0) = 0",
        {"ka": 3, "CL": 4, "Q": 9, "V": 20, "W": 70},
        [500, 0, 0],
        ["y"],
        np.geomspace(0.05, 72, 60),
    ),
    "morris-lecar": Problem(
        "20*V' = I - 2*(V + 60) - gCa*(1 + tanh((V + 1.2)/18))/2*(V - 120) - gK*w*(V + 84); "
        "w' = phi*((1 + tanh((V - V3)/30))/2 - w)*cosh((V - V3)/60)",
        {"I": 100, "gCa": 4.4, "gK": 8, "phi": 0.04, "V3": 2},
        [-40, 0.1],
        ["V"],
        _grid(400, 500),
    ),
    "draining-tank": Problem(
        "h' = -k*max(h, 0)^n", {"k": 0.3, "n": 0.5}, [2], ["h"], _grid(14, 100)
    ),
}
