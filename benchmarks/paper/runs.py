"""Carry out one of the paper's runs, and return its figures as plain data."""

import contextlib
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import multivariate_normal

import coordflow as cf
from benchmarks.deadline import TimeUp, deadline
from benchmarks.paper import plain, settings
from benchmarks.paper.settings import Run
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


def _times(problem: Problem, run: Run, tiny: bool) -> np.ndarray:
    """When the error is measured."""
    if tiny:
        return np.array([0, settings.TINY_STEPS * run.dt])
    return np.linspace(0, problem.t_end, _ERROR_TIMES + 1)


def _plain(problem: Problem, run: Run, tiny: bool) -> Record:
    times, began = _times(problem, run, tiny), time.perf_counter()
    states, ranks = zip(*plain.advect(problem, run.dt, run.tol, times))
    return {
        "status": "finished",
        "seconds": time.perf_counter() - began,
        "time": times.tolist(),
        "ranks": [[rank] for rank in ranks],
        "errors": [problem.error(u, t) for u, t in zip(states, times.tolist())],
    }


def _evolution(problem: Problem, run: Run, tiny: bool, cap: float) -> Record:
    save_at, u0 = _times(problem, run, tiny), settings.start(problem, run)
    solver, t_end = settings.solver(problem, run, u0.norm(), tiny), float(save_at[-1])
    latest, failure, began = _Latest(), "", time.perf_counter()
    try:
        with contextlib.suppress(TimeUp), deadline(cap):
            solver.solve(u0, t_end, save_at, latest, progress=False, on_interrupt="raise")
    except cf.CoordflowError as error:
        failure = str(error)
    seconds = time.perf_counter() - began
    if latest.progress is None:
        raise RuntimeError(f"{run.name} did not start: {failure or 'raise the cap'}")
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


def perform(run: Run, tiny: bool, cap: float) -> Record:
    """One run. A solver stops after `cap` seconds; the other kinds always go to their end."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.AccuracyWarning)
        if run.kind == "angles":
            record = _angles(tiny, run.tol)
        elif run.kind == "descent":
            record = _descent(get(run.experiment), tiny, run.tol)
        elif run.kind == "plain":
            record = _plain(get(run.experiment), run, tiny)
        else:
            record = _evolution(get(run.experiment), run, tiny, cap)
    doubts = [str(w.message) for w in caught if w.category is cf.AccuracyWarning]
    return {**record, "cap": cap, "warnings": list(dict.fromkeys(doubts))}


def recall_or_perform(run: Run, folder: Path, tiny: bool, cap: float) -> tuple[Run, Record]:
    """A run and its kept record, unless it failed or a longer cap would take it further."""
    path = folder / f"{run.name}.json"
    if path.exists():
        record = json.loads(path.read_text())
        if record["status"] == "finished" or (
            record["status"] == "stopped" and record["cap"] >= cap
        ):
            return run, record
    record = perform(run, tiny, cap)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record))
    partial.replace(path)
    return run, record
