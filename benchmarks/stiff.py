"""Stiff problems of the catalogue, each with a tuned dense rival and a reference to judge by.

``python -m benchmarks.stiff dumbbell`` searches onward from a rival's stored settings.
"""

import argparse
import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from benchmarks import accuracy, krylov
from benchmarks.everyday import Case, Reference, marching
from benchmarks.everyday.box import Box
from benchmarks.everyday.case import Law
from benchmarks.everyday.marching import Plan
from benchmarks.everyday.reference import cache_path
from benchmarks.everyday.starts import Gaussians
from coordflow.problems import DenseField, GaussianMixture, Problem, get
from coordflow.problems.arrays import Array, Bounds, Function
from coordflow.problems.models import DriftDiffusion

# The nodes of a periodic reference at which a state is compared with it.
_SAMPLES = 10_000


def _box(bounds: Bounds, shape: tuple[int, ...], speeds: tuple[float, ...] | None = None) -> Box:
    return Box(bounds, shape, (False,) * len(shape), speeds)


@dataclass(frozen=True, eq=False)
class Drifting:
    """A Fokker-Planck problem, with a Krylov exponential as the rival."""

    problem: Problem
    #: The error that both sides have to reach.
    bound: float
    rival: Plan
    #: The plan of the reference.
    fine: Plan
    #: The times at which the plans pass from one box to the next.
    stages: tuple[float, ...] = ()
    #: Whether the error is the largest one of the observables, in place of the relative L² error.
    by_expectations: bool = False
    rival_name = "dense Krylov"

    def until(self, t_end: float) -> "Drifting":
        boxes = 1 + sum(t < t_end for t in self.stages)
        rival, fine = (replace(plan, boxes=plan.boxes[:boxes]) for plan in (self.rival, self.fine))
        return replace(self, problem=replace(self.problem, t_end=t_end), rival=rival, fine=fine)

    @cached_property
    def case(self) -> Case:
        problem, model, start = self.problem, self.problem.model, self.problem.function
        assert isinstance(model, DriftDiffusion) and model.expressions
        assert isinstance(start, GaussianMixture)
        rows = model.diffusion_matrix(problem.ndim)
        law = Law(model.expressions, tuple(tuple(f"{entry:g}" for entry in row) for row in rows))
        return Case(
            law=law, start=Gaussians(start), t_end=problem.t_end, tol=self.bound, stages=self.stages
        )

    @cached_property
    def exact(self) -> Reference:
        """The solution by the fine plan. It is kept on disk, as it may take minutes."""
        key = repr(
            (self.case.law, self.problem.expression, self.case.t_end, self.fine, self.stages)
        )
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        path = cache_path(self.case).with_name(f"{self.problem.name}-{digest}.npy")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, marching.solve(self.case, self.fine))
        return Reference(self.fine.boxes[-1], np.load(path), self.rival, np.nan)

    def expectations(self, box: Box, values: Array) -> list[float]:
        points, observables = box.points(), self.problem.observables.values()
        return [box.integral(values.ravel() * f(points)) for f in observables]

    @cached_property
    def _converged(self) -> Problem:
        """The problem, with its figures to more digits than the catalogue has."""
        found = self.expectations(self.exact.box, self.exact.values)
        return replace(self.problem, figures=dict(zip(self.problem.observables, found)))

    def error(self, state: Function) -> float:
        if self.by_expectations:
            return accuracy.error(self._converged, state)
        return self.exact.error(state)

    def dense_error(self, box: Box, values: Array) -> float:
        if self.by_expectations:
            return accuracy.expectation_error(self._converged, self.expectations(box, values))
        return self.exact.dense_error(box, values)

    @property
    def settings(self) -> str:
        return krylov.describe(self.rival)

    def solve_rival(self) -> Array:
        return marching.solve(self.case, self.rival)

    def rival_error(self, values: Array) -> float:
        return self.dense_error(self.rival.boxes[-1], values)

    def search(self) -> "Drifting":
        return replace(
            self, rival=krylov.cheapest(self.case, self.dense_error, self.rival, self.bound)
        )


@dataclass(frozen=True, eq=False)
class Reacting:
    """A reaction-diffusion problem in a periodic cube, with ETDRK4 and FFTs as the rival."""

    problem: Problem
    #: The relative L² error that both sides have to reach.
    bound: float
    #: The points an axis and the step, of the rival and of the reference.
    rival: tuple[int, float]
    fine: tuple[int, float]
    rival_name = "dense ETDRK4"

    def until(self, t_end: float) -> "Reacting":
        return replace(self, problem=replace(self.problem, t_end=t_end))

    @cached_property
    def exact(self) -> DenseField:
        return self.problem.solve_dense(self.fine[1], self.fine[0])

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        chosen = np.random.default_rng(0).permutation(self.exact.values.size)[:_SAMPLES]
        return self.exact.points()[chosen], self.exact.values.ravel()[chosen]

    def error(self, state: Function) -> float:
        points, exact = self._samples
        return float(np.linalg.norm(state(points) - exact) / np.linalg.norm(exact))

    @property
    def settings(self) -> str:
        return f"{self.rival[0]} points an axis, dt = {self.rival[1]:.3g}"

    def solve_rival(self) -> DenseField:
        return self.problem.solve_dense(self.rival[1], self.rival[0])

    def rival_error(self, field: DenseField) -> float:
        return self.error(field)

    def search(self) -> "Reacting":
        """The least work over every size with a fast FFT, and every number of steps."""
        best, t_end = self, self.problem.t_end
        sizes = [n for n in range(16, self.problem.shape[0] + 1) if next_fast_len(n) == n]
        for n in sizes:
            points, dt = best.rival
            # From the most steps that would still save work, down to the first that fail.
            most = math.ceil(round(t_end / dt) * (points / n) ** self.problem.ndim) - 1
            for steps in range(min(most, 2 * round(t_end / dt)), 0, -1):
                trial = t_end / steps
                try:
                    error = self.error(self.problem.solve_dense(trial, n))
                except ValueError:
                    break
                if error > self.bound:
                    break
                best = replace(self, rival=(n, trial))
        return best


_DUMBBELL_FINE = Plan((_box(((-16, 16), (-7.5, 7.5), (-7, 7)), (144, 66, 60)),), 1e-8)

#: The plans in 3D are the best of a few dozen trials or fewer, as each trial takes seconds.
CONTESTS: dict[str, Drifting | Reacting] = {
    "noisy-duffing": Drifting(
        get("noisy-duffing"),
        1e-5,
        Plan(
            (_box(((-3.168, 3.194), (-5.72, 5.767)), (38, 29), (4.04, 18.66)),), 3.4e-5, stride=0.25
        ),
        Plan((_box(((-4.0, 4.0), (-8.0, 8.0)), (72, 72), (8.0, 40.0)),), 1e-8),
    ),
    "dumbbell": Drifting(
        get("dumbbell"),
        1e-5,
        Plan(
            (_box(((-12.2, 12.2), (-6.2, 6.2), (-5.8, 5.8)), (92, 46, 42), (7, 3, 3)),),
            1e-4,
            viscosity=0,
        ),
        _DUMBBELL_FINE,
    ),
    "dumbbell-stresses": Drifting(
        get("dumbbell"),
        1e-5,
        Plan(
            (_box(((-14, 14), (-6, 6), (-5.2, 5.2)), (92, 38, 32), (7, 3, 3)),), 1e-4, viscosity=0
        ),
        _DUMBBELL_FINE,
        by_expectations=True,
    ),
    # The density grows from a ball to a thin sheet, so the box follows it in five stages.
    "lorenz-63": Drifting(
        get("lorenz-63"),
        1e-3,
        Plan(
            (
                _box(((-4.0, 6.5), (-6.0, 9.5), (10.4, 25.2)), (34, 32, 22), (60, 62, 70)),
                _box(((-6.9, 10.9), (-11.4, 16.6), (7.0, 22.5)), (62, 56, 24), (66, 98, 90)),
                _box(((-12.6, 15.8), (-19.4, 21.6), (4.6, 35.8)), (92, 74, 42), (84, 120, 210)),
                _box(((-16.9, 17.7), (-23.3, 23.8), (3.0, 42.7)), (112, 84, 50), (95, 209, 268)),
                _box(((-18.6, 18.9), (-25.1, 25.6), (1.9, 45.4)), (116, 86, 60), (119, 270, 311)),
            ),
            2e-4,
        ),
        Plan(
            (
                _box(((-5, 7.5), (-7.5, 11), (9.5, 26)), (48, 48, 32), (95, 90, 100)),
                _box(((-8.5, 12), (-13.5, 18), (6, 24)), (80, 80, 32), (100, 140, 140)),
                _box(((-15, 17.5), (-22.5, 24.5), (3, 38.5)), (128, 112, 64), (105, 160, 280)),
                _box(((-19, 19.5), (-26, 26.5), (1.5, 45)), (152, 120, 72), (120, 280, 340)),
                _box(((-20.5, 20.5), (-28, 28), (0, 48)), (160, 120, 80), (145, 340, 390)),
            ),
            1e-5,
        ),
        stages=(0.1, 0.2, 0.3, 0.4),
    ),
    "allen-cahn-3d": Reacting(get("allen-cahn-3d"), 1e-3, (45, 10 / 17), (96, 0.2)),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.stiff", description=__doc__)
    parser.add_argument("contest", choices=CONTESTS)
    best = CONTESTS[parser.parse_args().contest].search()
    print(best.rival)


if __name__ == "__main__":
    main()
