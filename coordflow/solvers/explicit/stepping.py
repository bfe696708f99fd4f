"""One step of a scheme: stages, their rounding, and the frame's motion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.differential import Differential
from coordflow.fields.grid import combine, combined_norm, is_uniform, relative_roots
from coordflow.integrate.schemes import AdamsBashforth, RungeKutta
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import RankCap, Rounded
from coordflow.kernels.sketch import estimate_norm
from coordflow.kernels.terms import Applied, Sum, Term, Train, diagonal
from coordflow.reduction.generators import hold_rank
from coordflow.reduction.geometry import Geometry, Mask
from coordflow.ridge.frame import Frame
from coordflow.solvers.explicit.mean_field import mean_field, propagate, propagators
from coordflow.solvers.explicit.system import Slope, System

# A correction below this share of the rate that rounding allows would be lost in the rounding.
_NEGLIGIBLE = 0.01


@dataclass
class Plan:
    """The start of a step, and how the frame is to move during it."""

    time: float
    field: FTTField
    frame: Frame
    slope: Slope
    generator: Array
    #: If set, the ranks are held, and these entries of the generator are corrected at each stage.
    held: Mask | None = None
    #: The matrices that an exponential scheme integrates exactly, once they are known.
    exact: list[Array] | None = None


class Accuracy(NamedTuple):
    """Relative tolerances of a step. A slope's is the larger of its own and the state's."""

    state: float
    slope: float
    slope_by_state: float
    max_rank: int | None = None
    tight_slope: bool = False


class Attempt(NamedTuple):
    """The end of a step. All sizes are relative to the state."""

    field: FTTField
    frame: Frame
    #: The slope at the start, without any part that was integrated exactly.
    slope: FTTField
    #: The step's length times the size of that slope.
    change: float
    discarded: float
    #: Whether the slope was rounded to its lowest ranks.
    tight_slope: bool
    error: float = math.nan
    #: ``(d, 2)``: the mass that has left through each face, if a wall absorbs.
    absorbed: Array | None = None


class Stepper:
    """Rounds the stages of one run, and remembers the ranks that they needed."""

    def __init__(self, system: System) -> None:
        self.system, self.seed = system, 0
        self._guesses: dict[str, list[int]] = {}

    def round(
        self,
        kind: str,
        like: FTTField,
        terms: Sum,
        tol: float,
        atol: float = 0.0,
        cap: RankCap = None,
        tight: bool = False,
    ) -> Rounded:
        self.seed += 1
        result = combine(
            like.grid,
            terms,
            tol,
            cap,
            atol,
            guess=self._guesses.get(kind),
            tight=tight,
            seed=self.seed,
        )
        old = self._guesses.get(kind) or [0] * (like.ndim + 1)
        self._guesses[kind] = [
            max(rank + rank // 3, last - 1)
            for rank, last in zip(train.ranks(result.cores), old, strict=True)
        ]
        return result

    def rough_norm(self, like: FTTField, terms: Sum) -> float:
        """The norm of a sum, to some ten per cent."""
        if not is_uniform(like.grid):
            terms = [(w, Applied(diagonal(relative_roots(like.grid)), t)) for w, t in terms]
        return estimate_norm(terms, self.seed)

    def probe(self, field: FTTField, frame: Frame, time: float, tol: float) -> Slope:
        """The right-hand side in a trial frame, without disturbing the run's coefficients."""
        return System(self.system.rhs, self.system.coefficient_tol)(field, frame, time, tol)

    def operator_rank(self, field: FTTField, frame: Frame, time: float) -> int:
        """The ranks of the coefficients in a trial frame, finely enough to tell exact ones."""
        tol = min(self.system.coefficient_tol, 1e-8)
        return System(self.system.rhs, tol)(field, frame, time, tol).operator_rank()

    def _slope(
        self, field: FTTField, terms: Sum, accuracy: Accuracy, size: float, first: bool
    ) -> Rounded:
        atol = accuracy.slope_by_state * size
        return self.round(
            "slope", field, terms, accuracy.slope, atol, tight=first and accuracy.tight_slope
        )

    def multistep(
        self, plan: Plan, past: list[tuple[float, FTTField]], step: float, accuracy: Accuracy
    ) -> Attempt:
        """An Adams-Bashforth step in a fixed frame."""
        field, size = plan.field, size_of(plan.field)
        slope = self._slope(field, plan.slope.terms(), accuracy, size / step, True)
        weights = AdamsBashforth.weights([plan.time, *(time for time, _ in past)], step)
        slopes = [slope.cores, *(old.own_cores for _, old in past)]
        terms = [(step * w, Train(cores)) for w, cores in zip(weights, slopes, strict=True)]
        end = self.round(
            "end",
            field,
            [(1.0, plan.slope.operand), *terms],
            accuracy.state,
            cap=accuracy.max_rank,
            tight=True,
        )
        change, last = step * slope.norm / size if size else 0.0, field.with_cores(end.cores)
        if (absorbed := plan.slope.leaking()) is not None:
            ending = self.system(last, plan.frame, plan.time + step, accuracy.state)
            later = ending.leaking()
            assert later is not None
            absorbed = step * (absorbed + later) / 2
        return Attempt(
            last,
            plan.frame,
            field.with_cores(slope.cores),
            change,
            end.error / (end.norm or 1.0),
            True,
            absorbed=absorbed,
        )

    def runge_kutta(
        self, scheme: RungeKutta, plan: Plan, step: float, accuracy: Accuracy, estimate: bool
    ) -> Attempt:
        """A Runge-Kutta step of the field and the frame together."""
        field, size = plan.field, size_of(plan.field)
        leaps = np.diff([0.0, *scheme.nodes]).tolist()
        exact = exact_part(plan) if scheme.exponential else None
        moves = [None] * len(leaps) if exact is None else propagators(exact, step, leaps)
        cap = accuracy.max_rank if plan.held is None else field.ranks[1:-1]
        origin, rates = plan.slope.operand, plan.slope.terms(plan.generator, exact)
        first = self._slope(field, rates, accuracy, size / step, True)
        trains, path, leaks = [Train(first.cores)], _Path(plan, step), [plan.slope.leaking()]
        for i, (row, node, move) in enumerate(zip(scheme.rows, scheme.nodes, moves, strict=True)):
            last = i == len(moves) - 1
            if move is not None:
                trains = [propagate(move, term) for term in trains]
                origin = propagate(move, origin)
            terms = [(1.0, origin), *((step * a, t) for a, t in zip(row, trains, strict=True) if a)]
            kind = "end" if last else "stage"
            end = self.round(kind, field, terms, accuracy.state, cap=cap, tight=last)
            stage, frame = field.with_cores(end.cores), path.frame(row, node)
            if last and not estimate:
                break
            slope = self.system(stage, frame, plan.time + node * step, accuracy.state)
            generator = plan.generator
            leaks.append(slope.leaking())
            if plan.held is not None:
                correction = _correction(stage, slope, generator, plan.held, accuracy.state / step)
                generator = generator + path.correct(correction, node)
            rates = slope.terms(generator, exact)
            if not last:
                rounded = self._slope(stage, rates, accuracy, end.norm / step, False)
                trains.append(Train(rounded.cores))
        error, scale = math.nan, end.norm or size or 1.0
        if estimate and scheme.estimate is not None:
            *weights, final = (step * w for w in scheme.estimate)
            gaps: list[tuple[float, Term]] = [(w, t) for w, t in zip(weights, trains) if w]
            gaps += [(final * w, term) for w, term in rates]
            # An error of the frame and one of the field cancel where the generator is ill-defined.
            if (turn := path.gap(scheme.estimate)).any():
                flow = Differential.flow(turn).cores(field.grid)
                gaps.append((-1.0, Applied(flow, Train(end.cores))))
            error = self.rough_norm(field, gaps) / scale
        change, absorbed = step * first.norm / size if size else 0.0, None
        if leaks[0] is not None:
            absorbed = step * np.tensordot(row, np.array(leaks[: len(row)]), 1)
            if estimate and scheme.estimate is not None:
                gap = step * np.abs(np.tensordot(scheme.estimate, np.array(leaks), 1)).max()
                mass = abs(field.integrate()) * plan.frame.volume + np.abs(absorbed).sum()
                error = max(error, gap / (mass or 1.0))
        return Attempt(
            stage,
            frame,
            field.with_cores(first.cores),
            change,
            end.error / scale,
            accuracy.tight_slope,
            error,
            absorbed,
        )

    def doubled(self, scheme: RungeKutta, plan: Plan, step: float, accuracy: Accuracy) -> Attempt:
        """Two half steps, with their error estimated from one whole step."""
        whole, half = [self.runge_kutta(scheme, plan, h, accuracy, False) for h in (step, step / 2)]
        slope = self.system(half.field, half.frame, plan.time + step / 2, accuracy.state)
        middle = Plan(plan.time + step / 2, half.field, half.frame, slope, plan.generator)
        end = self.runge_kutta(scheme, middle, step / 2, accuracy, False)
        gap = self.rough_norm(
            end.field, [(1.0, Train(end.field.own_cores)), (-1.0, Train(whole.field.own_cores))]
        )
        if end.absorbed is not None and half.absorbed is not None:
            end = end._replace(absorbed=end.absorbed + half.absorbed)
        return end._replace(slope=half.slope, error=gap / (size_of(end.field) or 1.0))


def _correction(stage: FTTField, slope: Slope, generator: Array, mask: Mask, rate: float) -> Array:
    """What to add to the generator so that the ranks hold, unless it is far below `rate`."""
    if slope.coupling(generator) > rate:
        geometry = Geometry(stage)
        scaled = hold_rank(geometry, slope.terms(generator), mask)
        if np.linalg.norm(scaled) > _NEGLIGIBLE * rate:
            return geometry.unscaled(scaled)
    return np.zeros(generator.shape)


class _Path:
    """The frame along a step: the exponential of the plan's generator, times the corrections'."""

    def __init__(self, plan: Plan, step: float) -> None:
        self.plan, self.step, d = plan, step, plan.field.ndim
        self.identity, self.latest = Frame.identity(d), np.eye(d, d + 1)
        self.slopes = [np.zeros((d, d + 1))]
        self._turns: dict[float, Frame] = {}

    def _turn(self, node: float) -> Frame:
        if node not in self._turns:
            self._turns[node] = self.identity.moved(self.plan.generator, node * self.step)
        return self._turns[node]

    def frame(self, row: tuple[float, ...], node: float) -> Frame:
        frame = self.plan.frame
        if any(slope.any() for slope in self.slopes):
            self.latest = self.identity.matrix + self.step * np.tensordot(row, self.slopes, 1)
            frame = frame @ Frame(self.latest)
        return frame @ self._turn(node) if self.plan.generator.any() else frame

    def correct(self, correction: Array, node: float) -> Array:
        turn = self._turn(node)
        moved = np.column_stack(
            [correction[:, :-1] @ turn.inverse.gamma, correction @ [*turn.inverse.shift, 1.0]]
        )
        self.slopes.append(self.latest[:, :-1] @ turn.gamma @ moved)
        return correction

    def gap(self, weights: tuple[float, ...]) -> Array:
        """The estimated error of the last frame, as a generator in that frame."""
        if len(self.slopes) == 1:
            return self.slopes[0]
        turn, gap = self._turn(1.0), self.step * np.tensordot(weights, self.slopes, 1)
        moved = np.column_stack([gap[:, :-1] @ turn.gamma, gap @ [*turn.shift, 1.0]])
        return np.linalg.inv(self.latest[:, :-1] @ turn.gamma) @ moved


def exact_part(plan: Plan) -> list[Array] | None:
    """The matrices that an exponential scheme integrates exactly, if there are any."""
    if plan.exact is None and plan.field.schmidt.norm:
        slope = plan.slope
        plan.exact = mean_field(
            plan.field,
            slope.operand,
            slope.lowered,
            plan.generator,
            slope.space,
            slope.walls.outflows if slope.walls else (),
        )
    return plan.exact if plan.exact and any(matrix.any() for matrix in plan.exact) else None


def size_of(field: FTTField) -> float:
    """The norm in the units of `combine`, which leave out the volume of a cell."""
    if field.has_schmidt:
        return field.schmidt.norm / math.prod(math.sqrt(a.metric.mean()) for a in field.grid.axes)
    return combined_norm(field.grid, field.own_cores)
