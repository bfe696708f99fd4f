"""Maximum likelihood by the method of scoring.

The slopes of each datum's log-likelihood, its *scores*, give the gradient by their sum and Fisher's
information by their outer products. So a step is a least-squares problem within the bounds, a few
steps are enough, and the standard errors come with the last.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, held_doubts, warn_accuracy
from coordflow.fields import checks
from coordflow.inference.data import conditions
from coordflow.inference.fits import Fit, curves
from coordflow.inference.gradients import model_in, warn_if_lost
from coordflow.inference.model import Model
from coordflow.inference.smoothing import DATA_TOL, bar
from coordflow.inference.terms import Likelihood, Terms, usual_change
from coordflow.kernels.linalg import Array, Mask
from coordflow.kernels.threads import single_thread
from coordflow.run.settings import checked_tol
from coordflow.sweeps import sweep

# The search ends once the optimum is within the first of these shares of a standard error, or
# within the second if no step gains any more.
_NEAR, _NEAR_ENOUGH = 0.05, 0.3
# A difference changes a usual datum's log-likelihood by the root of tol, but by no more than this.
# Its width changes by at most the second factor at a time.
_CHANGE, _ADAPTED = 0.01, 10.0
# Parameters cannot be told apart if their scores' correlations have an eigenvalue below this, which
# is the differences' own error.
_SINGULAR = 3 * _CHANGE**2
# A step is tried at so many lengths, each within this factor of the last.
_TRIALS, _FACTOR = 8, 3.0


class _Part(NamedTuple):
    """A condition's likelihood, and the parameters that it fixes."""

    likelihood: Likelihood
    fixed: set[str]


def _terms(likelihood: Likelihood, values: dict[str, float]) -> Terms | str:
    """The terms, or why there are none. Doubts about a trial are of no interest."""
    try:
        with held_doubts():
            return likelihood(values)
    except (CoordflowError, ValueError) as error:
        return str(error)


class _Search:
    def __init__(
        self, parts: list[_Part], start: dict[str, float], limits: Array, executor: Any
    ) -> None:
        self.parts, self.names, self.limits, self.executor = parts, list(start), limits, executor
        self.aim, self.place = (
            min(parts[0].likelihood.tol ** 0.5, _CHANGE),
            np.array([*start.values()]),
        )
        self.widths = self.aim * np.where(self.place, np.abs(self.place), 1.0)
        with held_doubts():
            self.logs = np.concatenate(
                [own(self.values(self.place, fixed)).logs for own, fixed in parts]
            )
        self.scores = np.full((len(self.logs), len(start)), np.nan)
        self.evaluations, self.failure = 1, ""
        #: Whether differences take both sides, which closely tied parameters may need at the end.
        self.central = False

    def values(self, place: Array, fixed: Iterable[str] = ()) -> dict[str, float]:
        return {name: x for name, x in zip(self.names, place.tolist()) if name not in fixed}

    def _at(self, places: Sequence[Array]) -> list[Array]:
        """The data's log-likelihoods at each place. They are NaN where the model fails."""
        cases: list[dict[str, Any]] = [
            {"likelihood": own, "values": self.values(x, fixed)}
            for x in places
            for own, fixed in self.parts
        ]
        if self.executor is None:
            found = [_terms(**case) for case in cases]
        else:
            done = sweep(_terms, cases, executor=self.executor)
            if failed := [str(case.error) for case in done if not case.ok]:
                raise KeyboardInterrupt if "interrupted" in failed[0] else CoordflowError(failed[0])
            found = [case.result for case in done]
        self.evaluations += len(places)
        self.failure = next((each for each in found if isinstance(each, str)), self.failure)
        logs = (
            np.full(len(case["likelihood"].data), np.nan) if isinstance(each, str) else each.logs
            for case, each in zip(cases, found, strict=True)
        )
        return np.split(np.concatenate([*logs]), len(places))

    def _differences(self, columns: Mask, ways: Array) -> None:
        steps = np.diag(ways * self.widths)[columns]
        for k, logs in zip(np.flatnonzero(columns), self._at([*(self.place + steps)]), strict=True):
            # As a ratio of densities, a one-sided difference has the mean of the true score.
            change = logs - self.logs
            ratios = np.where(np.abs(change) < 1, np.expm1(change), change)
            self.scores[:, k] = ratios / (ways * self.widths)[k]
            size = usual_change(np.nan_to_num(change)) or self.aim
            self.widths[k] *= np.clip(self.aim / size, 1 / _ADAPTED, _ADAPTED)

    def score(self) -> None:
        room = (self.limits - self.place) * [[-1], [1]]
        self.widths = np.minimum(self.widths, room.max(axis=0) / 2)
        # Away from zero, a scale or a rate stays valid.
        ways, before = np.where(self.place < 0, -1, 1), self.widths.copy()
        ways = np.where(np.where(ways > 0, room[1], room[0]) < self.widths, -ways, ways)
        self._differences(np.ones(len(ways), bool), ways)
        failed = np.isnan(self.scores).any(axis=0)
        if (again := failed | (self.widths < before * 2 / _ADAPTED)).any():
            self._differences(again, ways := np.where(failed, -ways, ways))
        if self.central:
            first = self.scores.copy()
            self._differences(room.min(axis=0) > self.widths, -ways)
            self.scores = np.where(np.isnan(self.scores), first, (first + self.scores) / 2)

    def step(self) -> tuple[Array, Mask]:
        """The way to the optimum that the scores show, and the parameters that meet a bound."""
        from scipy.optimize import lsq_linear

        sizes = np.linalg.norm(self.scores, axis=0)
        sizes[sizes == 0] = 1.0
        # What the data cannot tell stays where it is.
        matrix = np.vstack([self.scores / sizes, _SINGULAR**0.5 * np.eye(len(sizes))])
        ones = np.arange(len(matrix)) < len(self.logs)
        found = lsq_linear(matrix, 1.0 * ones, (self.limits - self.place) * sizes, "bvls")
        return found.x / sizes, found.active_mask != 0

    def advance(self, step: Array) -> bool:
        """Go along the step for about as long as that gains. Returns whether any length does."""
        origin, base, slope = self.place, self.logs.sum(), (self.scores @ step).sum()
        length, best = 1.0, 0.0
        for _ in range(_TRIALS):
            (logs,) = self._at([place := (origin + length * step).clip(*self.limits)])
            gain = np.nan_to_num(logs.sum() - base, nan=-np.inf)
            if gain > best:
                self.place, self.logs, best = place, logs, gain
            elif best:
                break
            # The top of the parabola with that slope and this gain, over the length.
            top = np.clip(0.5 / max(1 - gain / (slope * length), 1e-9), 1 / _FACTOR, _FACTOR)
            if best and 2 / _FACTOR < top < _FACTOR / 2:
                break
            if (length := length * top) * abs(slope) ** 0.5 < _NEAR:
                break
        return best > 0

    def run(self, most: int, shown: Any) -> str:
        """Why the search has not converged, if so."""
        for left in range(most, -1, -1):
            self.score()
            if np.isnan(self.scores).any():
                return f"the model fails on both sides of these values: {self.failure}"
            step = self.step()[0]
            if (distance := float(np.linalg.norm(self.scores @ step))) < _NEAR:
                return ""
            if left and not self.advance(step):
                if distance > _NEAR_ENOUGH and not self.central:
                    self.central = True
                    continue
                cause = f"The model fails nearby: {self.failure}" if self.failure else "Tighten tol"
                far = (
                    f"no step gains, though the optimum seems {distance:.2g} standard errors "
                    f"away. {cause}"
                )
                return far * (distance > _NEAR_ENOUGH)
            shown.set_postfix(log_likelihood=f"{self.logs.sum():.2f}", refresh=False)
            shown.update()
        return (
            f"after max_iterations = {most}, the optimum seems {distance:.2g} standard errors away"
        )

    def _covariance(self) -> Array:
        """It is NaN for a parameter on a bound, and infinite for one that the data cannot tell."""
        result = np.full((len(self.names),) * 2, np.nan)
        if np.isnan(self.scores).any():
            return result
        free = np.flatnonzero(~self.step()[1])
        sizes = np.linalg.norm(self.scores[:, free], axis=0)
        unit = self.scores[:, free] / np.where(sizes, sizes, 1.0)
        values, vectors = np.linalg.eigh(unit.T @ unit)
        known = values > _SINGULAR
        root = vectors[:, known] / values[known] ** 0.5 / np.where(sizes, sizes, 1.0)[:, None]
        result[np.ix_(free, free)] = root @ root.T
        lost = free[np.abs(vectors[:, ~known]).max(axis=1, initial=0) > 10 * _SINGULAR**0.5]
        result[lost, lost] = np.inf
        return result

    def result(self, cause: str) -> Fit:
        covariance = self._covariance()
        errors = self.values(np.sqrt(covariance.diagonal()))
        if not cause and (unknown := [name for name, error in errors.items() if error == np.inf]):
            cause = f"the data cannot tell {' and '.join(unknown)}. Leave one out of free"
        message, total = cause or "the optimum is found", float(self.logs.sum())
        return Fit(self.values(self.place), covariance, total, not cause, message, self.evaluations)


def _limits(bounds: Mapping[str, Any], start: dict[str, float]) -> Array:
    limits = np.outer([-np.inf, np.inf], np.ones(len(start)))
    for name, pair in bounds.items():
        if name not in start or not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(
                f"bounds maps a free parameter to (lower, upper), got {name!r}: {pair!r}"
            )
        k = list(start).index(name)
        limits[:, k] = [old if new is None else float(new) for old, new in zip(limits[:, k], pair)]
        if not (limits[0, k] <= start[name] <= limits[1, k] and limits[0, k] < limits[1, k]):
            raise ValueError(
                f"{name} starts at {start[name]:g}, which is not within its bounds {tuple(pair)}"
            )
    return limits


@single_thread
def fit(
    pde: Any,
    u0: Any,
    data: Any,
    free: Iterable[str],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    tol: float = DATA_TOL,
    *,
    max_iterations: int = 50,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """The values of the `free` parameters that make the `data` most likely.

    They start at the equation's own. `u0` and `data` are as for `log_likelihood`. The solves of an
    iteration run in parallel on an `executor` as for `sweep`. A search that does not converge gives
    a warning, and a result that says why. Ctrl-C carries the best values so far as its
    ``solution``.
    """
    model, tol, given = Model.of(pde, u0), checked_tol(tol), conditions(data)
    if not (start := {name: float(model.values[name]) for name in model.names(free, "free")}):
        raise ValueError("free must name at least one parameter")
    limits, most = _limits(bounds or {}, start), checks.count(max_iterations, "max_iterations")
    parts = [
        _Part(Likelihood(model_in(model, each), each.data, tol), set(each.parameters))
        for each in given
    ]
    search, drawn = _Search(parts, start, limits, executor), []
    try:
        with bar(None, "iteration", progress) as shown:
            result = search.result(search.run(most, shown))
    except KeyboardInterrupt as interrupt:
        interrupt.solution = search.result("it was interrupted")  # type: ignore[attr-defined]
        raise
    for number, ((own, fixed), condition) in enumerate(zip(parts, given, strict=True)):
        values, label = (
            search.values(search.place, fixed),
            condition.label or f"{number}" * (len(given) > 1),
        )
        warn_if_lost(own(values), tol)
        with held_doubts():
            drawn += [
                each._replace(label=f"{label}: " * bool(label) + each.label)
                for each in curves(own, values)
            ]
    if not result.converged:
        warn_accuracy(f"the fit has not converged: {result.message}.")
    return replace(result, curves=tuple(drawn))
