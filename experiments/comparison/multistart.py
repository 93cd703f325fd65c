"""jaxident's search against local searches from many starts, by SciPy and by CasADi.

The peers are told the noise level, that the parameters are positive, a range of two decades for
each, and the range of each hidden state. They stop at the first start that reaches the optimum,
which a user could not recognise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import jaxident as ji
from experiments.comparison.clock import timed
from experiments.comparison.search_problems import Problem
from experiments.problems import Floats

STARTS = 30
_WIDTH = np.log(100)
_ITERATIONS = 60
_SEGMENT = 5  # samples in a segment of multiple shooting

# Samples, a guess, and the least logarithm of each parameter, to the parameters and the start.
Local = Callable[[Floats, Floats, Floats], Floats]


def scipy_search(problem: Problem) -> Local:
    """Single shooting on the parameters' logarithms, by a trust region within their bounds."""
    count, sizes = len(problem.params), abs(problem.states).max(axis=0)

    def search(outputs: Floats, guess: Floats, low: Floats) -> Floats:
        # SciPy's difference steps are relative, so it searches where none of them vanishes.
        def unknowns(point: Floats) -> Floats:
            return np.r_[np.exp(low + point[:count] - 1), (point[count:] - 2) * sizes]

        free = np.full(len(sizes), np.inf)
        found = least_squares(
            lambda point: problem.residuals(unknowns(point), outputs, 1e-8, 300),
            np.r_[np.log(guess[:count]) - low + 1, guess[count:] / sizes + 2],
            bounds=(np.r_[np.ones(count), -free], np.r_[np.full(count, 1 + _WIDTH), free]),
            x_scale="jac",
            diff_step=1e-6,
            ftol=1e-4,
            max_nfev=_ITERATIONS,
        )
        return unknowns(found.x)

    return search


def casadi_search(problem: Problem) -> Local:
    """Multiple shooting by IPOPT with the Gauss–Newton Hessian, from nodes that lie on the data."""
    import casadi

    count, size, measured = len(problem.params), len(problem.start), problem.measured
    sizes, segments = abs(problem.states).max(axis=0), (problem.samples - 1) // _SEGMENT
    logs, nodes = casadi.MX.sym("logs", count), casadi.MX.sym("nodes", size, segments)
    data, begins = casadi.MX.sym("data", measured, problem.samples), problem.times[:-1:_SEGMENT]
    paths = _segment(problem, sizes).map(segments)(nodes, begins[None], logs)
    fitted = casadi.horzcat(nodes[:, 0], paths)[:measured, :]
    residuals = casadi.vec(casadi.diag(sizes[:measured] / problem.deviations) @ (fitted - data))
    gaps = casadi.vec(paths[:, _SEGMENT - 1 : -1 : _SEGMENT] - nodes[:, 1:])

    unknowns, known = casadi.veccat(logs, nodes), casadi.vec(data)
    slopes, weight = casadi.jacobian(residuals, unknowns), casadi.MX.sym("weight")
    arguments = [unknowns, known, weight, casadi.MX.sym("multipliers", gaps.shape[0])]
    hessian = casadi.Function("hessian", arguments, [weight * casadi.triu(slopes.T @ slopes)])
    program = {"x": unknowns, "p": known, "f": casadi.sumsqr(residuals) / 2, "g": gaps}
    ipopt = {"max_iter": _ITERATIONS, "tol": 1e-4, "constr_viol_tol": 1e-8, "print_level": 0}
    options = {"ipopt": ipopt | {"sb": "yes"}, "print_time": False, "show_eval_warnings": False}
    options |= {"hess_lag": hessian, "calc_lam_p": False}
    solver = casadi.nlpsol("fit", "ipopt", program, options)

    def search(outputs: Floats, guess: Floats, low: Floats) -> Floats:
        first = np.tile(guess[count:], (segments, 1))
        first[:, :measured] = outputs[:-1:_SEGMENT]
        free = np.full(first.size, np.inf)
        found = solver(
            x0=np.r_[np.log(guess[:count]), (first / sizes).ravel()],
            p=(outputs / sizes[:measured]).ravel(),
            lbx=np.r_[low, -free],
            ubx=np.r_[low + _WIDTH, free],
            lbg=0,
            ubg=0,
        )
        point = found["x"].full().ravel()
        return np.r_[np.exp(point[:count]), point[count : count + size] * sizes]

    return search


def _segment(problem: Problem, sizes: Floats) -> Any:
    """States at a segment's samples over `sizes`, by the fewest Runge–Kutta steps that serve."""
    import casadi

    node, begin = casadi.SX.sym("node", len(sizes)), casadi.SX.sym("begin")
    logs = casadi.SX.sym("logs", len(problem.params))
    params = casadi.vertsplit(casadi.exp(logs))

    def rates(t: Any, state: Any) -> Any:
        return casadi.vertcat(*problem.field(casadi, t, casadi.vertsplit(state), params))

    for steps in (1, 2, 4, 8, 16):
        h, state, path = float(problem.times[1]) / steps, node * casadi.DM(sizes), []
        for k in range(steps * _SEGMENT):
            a = rates(t := begin + k * h, state)
            b = rates(t + h / 2, state + h / 2 * a)
            c = rates(t + h / 2, state + h / 2 * b)
            state = state + h / 6 * (a + 2 * b + 2 * c + rates(t + h, state + h * c))
            path.append(state / casadi.DM(sizes))
        ends = casadi.horzcat(*path[steps - 1 :: steps])
        segment = casadi.Function("segment", [node, begin, logs], [ends], {"cse": True})
        run, true = [problem.states[:1] / sizes], np.log([*problem.params.values()])
        for t in problem.times[:-1:_SEGMENT]:
            run.append(segment(run[-1][-1], t, true).full().T)
        errors = (np.vstack(run) * sizes - problem.states)[:, : problem.measured]
        if np.linalg.norm(errors / problem.deviations) < 1:
            return segment
    raise ValueError("The problem is too stiff for an explicit method.")


def _until_optimum(problem: Problem, search: Local, trial: int) -> tuple[bool, float, int]:
    """Whether a start reached it, and the seconds and starts spent."""
    random, outputs = np.random.default_rng([5, trial]), problem.outputs(trial)
    count, spent = len(problem.params), 0.0
    low = np.log(problem.truth[:count]) - _WIDTH * random.uniform(0.1, 0.9, count)
    for starts in range(1, STARTS + 1):
        state = random.uniform(problem.states.min(axis=0), problem.states.max(axis=0))
        state[: problem.measured] = np.maximum(
            outputs[0], problem.states.min(axis=0)[: problem.measured]
        )
        guess = np.r_[np.exp(low + _WIDTH * random.random(count)), state]
        found, seconds = timed(search, outputs, guess, low)
        spent += seconds.processor
        if problem.is_optimum(found, outputs):
            return True, spent, starts
    return False, spent, STARTS


def run_peer(build: Callable[[Problem], Local], problem: Problem, trials: range) -> dict[str, Any]:
    search, setup = timed(build, problem)
    found, seconds, starts = zip(*(_until_optimum(problem, search, k) for k in trials), strict=True)
    entry = {"found": found, "seconds": np.round(seconds, 3).tolist(), "starts": starts}
    return entry | {"setup": round(setup.processor, 2)}


def run_jaxident(problem: Problem, trials: range) -> dict[str, Any]:
    """The first record is fitted twice. The difference is the wait for compilation."""

    def fit(trial: int) -> tuple[bool, float]:
        outputs = problem.outputs(trial)
        data = {"t": problem.times} | dict(zip(problem.start, outputs.T, strict=False))
        result, seconds = timed(ji.fit, problem.equation, data)
        values = result.params | (result.starts[0] if result.starts else {})
        unknowns = np.array([values.get(name, np.nan) for name in problem.params | problem.start])
        return problem.is_optimum(unknowns, outputs), round(seconds.processor, 3)

    first = fit(trials[0])[1]
    found, seconds = zip(*map(fit, trials), strict=True)
    return {"found": found, "seconds": seconds, "setup": round(max(first - seconds[0], 0), 2)}


def run(method: str, problem: Problem, trials: range) -> dict[str, Any]:
    if method == "default":
        return run_jaxident(problem, trials)
    return run_peer({"scipy": scipy_search, "casadi": casadi_search}[method], problem, trials)
