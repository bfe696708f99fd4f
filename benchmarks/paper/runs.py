"""Carry out one of the paper's runs, and return its figures as plain data."""

import contextlib
import time
import warnings
from typing import Any

import numpy as np
from scipy.stats import multivariate_normal

import coordflow as cf
from benchmarks.deadline import TimeUp, deadline
from benchmarks.paper import settings
from coordflow.problems import Problem, get

Record = dict[str, Any]

# The axes and the half-width of each experiment's pictures.
_VIEWS = {
    "E2": ((0, 1), 5.0),
    "E3": ((0, 1), 6.0),
    "E4": ((0, 1), 8.0),
    "E5": ((0, 1), 12.0),
    "E6": ((0, 1), 4.0),
    "E7": ((3, 4), 5.0),
}
_PIXELS = 80
_ERROR_TIMES = 20
_CURVE_POINTS = 500


class _Latest(cf.Tracker):
    """Keeps hold of the run, so that it survives the time cap."""

    progress: Any = None

    def update(self, progress: Any) -> None:
        self.progress = progress


def _pixels(half: float) -> np.ndarray:
    line = np.linspace(-half, half, _PIXELS)
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)


def _snapshot(problem: Problem, u: cf.RidgeTensor) -> Record:
    """The singular values, and the marginal over two axes in physical and in frame coordinates."""
    axes, half = _VIEWS[problem.label]
    views = {"physical": u, "frame": u.field}
    if u.ndim > 2:
        views = {name: view.marginal(axes) for name, view in views.items()}
    pictures = {
        name: view(_pixels(half)).reshape(_PIXELS, _PIXELS).round(8).tolist()
        for name, view in views.items()
    }
    spectra = [values.tolist() for values in u.singular_values()]
    return {"axes": axes, "half": half, "spectra": spectra, "gamma": u.gamma.tolist(), **pictures}


def _marginal_error(problem: Problem, u: cf.RidgeTensor, t: float) -> float:
    """The largest absolute error of the marginal in the pictures."""
    axes, half = _VIEWS[problem.label]
    kept, points, mixture = list(axes), _pixels(half), problem.mixture(t)
    exact = sum(
        weight * multivariate_normal(mean[kept], covariance[np.ix_(kept, kept)]).pdf(points)
        for weight, mean, covariance in zip(mixture.weights, mixture.means, mixture.covariances)
    )
    return float(abs(u.marginal(axes)(points) - exact).max())


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _CURVE_POINTS).round().astype(int))


def _angles(tiny: bool, tol: float) -> Record:
    angles = np.linspace(0, np.pi / 2, 3 if tiny else 25).tolist()
    ranks = [get("E1", angle=angle).initial(tol).ranks[1] for angle in angles]
    return {"status": "finished", "angles": angles, "ranks": ranks}


def _descent(problem: Problem, tiny: bool, tol: float) -> Record:
    u = cf.RidgeTensor(problem.initial(tol))
    reducer = settings.descent(problem, settings.TINY_STEPS if tiny else None, tol)
    began = time.perf_counter()
    reduction = reducer.reduce(u)
    seconds = time.perf_counter() - began
    history, shown = reduction.history, _thinned(len(reduction.history))
    return {
        "status": "finished",
        "seconds": seconds,
        "epsilon": (shown * reducer.step).tolist(),
        "cost": history.cost[shown].tolist(),
        "slope": np.gradient(history.cost, reducer.step)[shown].tolist(),
        "ranks": history.ranks[shown, 1:-1].tolist(),
        "errors": [problem.error(reduction.ridge)],
        "first": _snapshot(problem, u),
        "last": _snapshot(problem, reduction.ridge),
    }


def _evolution(problem: Problem, run: str, tiny: bool, tol: float, cap: float) -> Record:
    t_end = settings.TINY_STEPS * settings.DT if tiny else problem.t_end
    save_at = np.linspace(0, t_end, 2 if tiny else _ERROR_TIMES + 1)
    solver, u0 = settings.solver(problem, run, tiny, tol), settings.start(problem, run, tol)
    latest, failure, began = _Latest(), "", time.perf_counter()
    try:
        with contextlib.suppress(TimeUp), deadline(cap):
            solver.solve(u0, t_end, save_at, latest, progress=False, on_interrupt="raise")
    except cf.CoordflowError as error:
        failure = str(error)
    seconds = time.perf_counter() - began
    if latest.progress is None:
        raise SystemExit(f"{problem.label} {run} did not start: {failure or 'raise the cap'}")
    solution = latest.progress.solution()
    history, shown = solution.history, _thinned(len(solution.history))
    saved = list(zip(solution.states, solution.times.tolist()))
    record = {
        "status": "failed" if failure else "finished" if saved[-1][1] == t_end else "stopped",
        "failure": failure,
        "seconds": seconds,
        "time": history.time[shown].tolist(),
        "ranks": history.ranks[shown, 1:-1].tolist(),
        "rhs_ranks": history.rhs_ranks[shown, 1:-1].tolist(),
        "largest_ranks": history.ranks[:, 1:-1].max(axis=0).tolist(),
        "reductions": (history.time - history.dt)[history.reduced].tolist(),
        "error_times": solution.times.tolist(),
        "errors": [problem.error(u, t) for u, t in saved],
        "last": _snapshot(problem, solution.final),
    }
    if "marginal_error" in problem.published:
        record["marginal_errors"] = [_marginal_error(problem, u, t) for u, t in saved]
    return record


def perform(experiment: str, run: str, tiny: bool, tol: float, cap: float) -> Record:
    """One run. Time stepping stops after `cap` seconds; E1 and E2 always go to their end."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.AccuracyWarning)
        if run == "angles":
            record = _angles(tiny, tol)
        elif run == "descent":
            record = _descent(get(experiment), tiny, tol)
        else:
            record = _evolution(get(experiment), run, tiny, tol, cap)
    doubts = [str(w.message) for w in caught if w.category is cf.AccuracyWarning]
    return {**record, "cap": cap, "warnings": list(dict.fromkeys(doubts))}
