"""The adjoint of a run: a pass back through its own steps, on its own grids and in its frames.

Let v be a functional's expectation, as a function of the time and the place. For a density u and
its equation ``u_t = A u``, a parameter changes that functional at the rate ``∫ v (∂A) u`` in time.
So one pass serves all parameters. Whatever it cannot do to its accuracy raises `Unsuited`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from coordflow.adapt.step import MOST_ITERATES
from coordflow.discretize import leaks, outflow
from coordflow.discretize.dual import Dual, paired, transposed
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Form, Stage
from coordflow.errors import NotFiniteError, Unsuited
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.fields.grid import weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.inference.changes import Changes
from coordflow.integrate.operators import Meter
from coordflow.integrate.path import PESSIMISM, STOPS, Iterate, Task, cardinal, interpolation
from coordflow.integrate.timestep import SweepStep
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import tableau
from coordflow.kernels.rounding import round_cores
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.tape import Taped

# A part of a step that fails is divided by this, down to the second share of the step.
_PARTS, _SHORTEST = 3, 1e-4
# Collocation has so many stages, or the second many to follow a flux, which a datum reads at once.
_STAGES, _FLUX_STAGES = 5, 7
# The functional, read backward, has to match its value to so many times tol.
_DUALITY = 10.0
# A time this near to a step's end, as a share of the step, is on it.
_SAME = 1e-6
# Near a wall is within this share of its axis.
_NEAR = 0.04


class Functional(NamedTuple):
    """A weighted sum of integrals of a run's states, and of its fluxes."""

    #: For some times, what adds their part to a dual.
    states: Mapping[float, Callable[[Dual], Dual]]
    #: Times, and for each the weights ``(d, 2)`` of the fluxes through the faces.
    times: Array = np.zeros(0)
    weights: Array = np.zeros(0)


def _weight(axis: Axis, spread: Array, tol: float) -> Array:
    """About the root of the solution's size along an open axis, and level between its peaks. The
    plain norm of a dual times this looks where its errors count.
    """
    if axis.polynomial or axis.periodic:
        return np.ones(axis.size)
    sizes = np.linalg.norm(spread, axis=1)
    hull = np.minimum(np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1])
    return np.asarray(np.sqrt(hull / hull.max() + tol))


def _is_singular(axis: Axis, spread: Array, degenerate: bool, tol: float) -> bool:
    """Whether the solution reaches a wall at which it has a power, or any if one is `degenerate`.
    What such a wall does is not linear in the equation.
    """
    if not isinstance(axis, PolynomialAxis):
        return False
    near = np.abs(axis.nodes - np.array([[axis.lower], [axis.upper]])) < _NEAR * axis.length
    walls = np.logical_or(axis.powers, axis.lumped) | np.array(axis.walls, bool) & degenerate
    return length(spread[near[walls].any(axis=0)]) > tol * length(spread)


def _times(cores: Cores, weights: Sequence[Array], power: int = 1) -> Cores:
    return [core * weight[:, None] ** power for core, weight in zip(cores, weights, strict=True)]


def _solved(equation: Discretised, task: Task, driven: bool) -> Iterate | None:
    """None if the task is too long. An error in time counts only times that of the derivative of u
    by a parameter, so it may be as large as the root of what is allowed. A flux's polynomial leaves
    no part smooth, and there the run's own steps have to do.
    """
    slack = math.inf if equation.source else task.allowed**0.5 / PESSIMISM
    with suppress(NotFiniteError, Unsuited):
        for found in islice(SweepStep(equation, task, Meter(), driven).iterates(), MOST_ITERATES):
            if found.time_error > max(slack, found.rank_error):
                break
            if found.rank_error <= task.allowed:
                return found
    return None


class Reverse:
    """Gathers the slopes by the `changes`, from the end of the step that is a run's `last`."""

    def __init__(self, changes: Changes, last: Taped, tol: float) -> None:
        changes.gauge(last, last.time + last.span)
        self.changes, self.tol, self._functional = changes, tol, Functional({})
        #: That of what lies after the time which the pass has reached.
        self.dual = Dual.of_mass(last.grid, last.frame(1.0), 0.0)
        #: The integrals of the scaled rates, and of their sizes.
        self._slopes, self._sizes = np.zeros((2, len(changes.names)))
        self._kept: tuple[list[Stage], object, Discretised] | None = None
        self._length = math.inf

    @property
    def slopes(self) -> dict[str, float]:
        pairs = zip(self.changes.names, (self._slopes / self.changes.scales).tolist(), strict=True)
        return {name: slope for name, slope in pairs if name not in self.changes.unresolved}

    def _fluxes(self, start: float, end: float) -> Array | None:
        """``(stages, d, 2)``: the polynomial that weighs a smooth flux as the functional does."""
        times, (nodes, matrix, *_) = self._functional.times, tableau(_FLUX_STAGES)
        if not (inside := (start < times) & (times <= end)).any():
            return None
        shares = interpolation(nodes, (end - times[inside]) / (end - start))
        rows = interpolation(nodes, [0.0, *nodes]) @ (shares / ((end - start) * matrix[-1])).T
        return np.tensordot(rows, self._functional.weights[inside], 1)

    def _varied(self, equation: Discretised, forms: list[Form], frame: Frame) -> Discretised:
        stages = [Stage(form, frame) for form in forms]
        if self._kept is None or self._kept[:2] != (stages, equation.bases):
            self._kept = stages, equation.bases, equation.varied(stages)
        return self._kept[2]

    def _integrates(self, shares: Sequence[float], rates: Array, span: float) -> bool:
        """Whether the polynomial through ``(shares, changes)`` rates gives their integrals."""
        *_, before, last = series = span * np.abs(cardinal(shares) @ rates)
        errors, sizes = last * np.fmin(last / before, 1), self._sizes + series.sum(axis=0)
        return bool((errors <= self.tol * np.maximum(sizes, self.tol**0.5 * sizes.max())).all())

    def _part(self, step: Taped, first: float, last: float) -> bool:
        """Go back between these shares of a step, unless that is too far."""
        fluxes, span = self._fluxes(*step.at([first, last])), (last - first) * step.span
        method = tableau(_STAGES if fluxes is None else _FLUX_STAGES)
        nodes = [0.0] if step.still and fluxes is None else [0.0, *method.nodes]
        stages = [step.stage(last - (last - first) * node) for node in nodes]
        equation = step.discretised(stages[:1] if step.still else stages)
        spreads = [*zip(step.grid.axes, step.spreads, strict=True)]
        if any(_is_singular(*pair, equation.degenerate, self.tol) for pair in spreads):
            raise Unsuited
        weights = [_weight(*pair, self.tol) for pair in spreads]
        source = None if fluxes is None else _times(outflow.functional(equation, fluxes), weights)
        start = round_cores(_times(self.dual.cores, weights), self.tol / _PARTS).cores
        given = stages, step.grid, leaks.inside(start, equation.bases), span, self.tol
        task, driven = (
            Task(*given, method if nodes[1:] else None, True, number=1),
            step.driven and not source,
        )
        if (found := _solved(transposed(equation, weights, source), task, driven)) is None:
            return False
        # Collocation is Galerkin's method in time, and has its own quadrature.
        collocated, shares, rates = task.method is not None and not driven, [], []
        for i, (share, state) in enumerate(zip(found.path.shares, found.path.states)):
            if i if collocated else share in (0, *STOPS):
                own = last - (last - first) * share
                forms, u = self.changes.forms(float(step.at(own))), step.state(own)
                varied = self._varied(equation, forms, stages[i * collocated].frame)
                rates.append(paired(varied, _times(found.cores_of(state, share), weights, -1), u))
                if fluxes is not None:
                    rates[-1] += [
                        (fluxes[i] * outflow.rates(varied, k, u)).sum() for k in range(len(forms))
                    ]
                shares.append(share)
        if not (collocated or self._integrates(shares, np.array(rates), span)):
            return False
        self._slopes += span * cardinal(shares)[0] @ rates
        self._sizes += span * np.abs(rates).mean(axis=0)
        self.dual = Dual(_times(found.cores, weights, -1), step.grid, step.frame(first))
        return True

    def _stretches(self, step: Taped) -> Iterator[tuple[float, float]]:
        """From the last to the first, the shares of a step between the functional's states."""
        last = 1.0
        for time in sorted(self._functional.states, reverse=True):
            if _SAME < (share := (time - step.time) / step.span) <= 1 + _SAME:
                if share < last - _SAME:
                    yield share, last
                    last = share
                self.dual = self._functional.states[time](self.dual)
        yield 0.0, last

    def through(
        self, tape: Sequence[Taped], functional: Functional, value: float, size: float
    ) -> None:
        """Go back through a run. With all that is later, the functional has this `value`, whose
        error is relative to `size`.
        """
        self._functional = functional
        for step in reversed(tape):
            self.dual = self.dual.on(step.grid, step.frame(1.0))
            for first, last in self._stretches(step):
                while last > first:
                    count = math.ceil((last - first) * step.span / self._length) or 1
                    reached = first + (last - first) * (count - 1) / count
                    span = (last - reached) * step.span
                    if self._part(step, reached, last):
                        last, self._length = (
                            reached,
                            max(_PARTS * span, self._length * (count == 1)),
                        )
                    elif span < _SHORTEST * step.span:
                        raise Unsuited
                    else:
                        self._length = span / _PARTS
        gap = train.dot(self.dual.cores, tape[0].state(0.0)) - value
        if not abs(gap) <= _DUALITY * self.tol * size:
            raise Unsuited

    def of(self, u: RidgeTensor) -> float:
        """The functional's value, had the density been u at the time reached."""
        field = u.field.piecewise
        cores = self.dual.on(field.grid, u.frame).cores
        return train.dot(cores, weigh(field.own_cores, field.grid)) * u.frame.volume

    def released(self, first: Taped) -> None:
        """Go on from a run's `first` step to the point from which it was released."""
        u, stage = first.state(0.0), first.stage(0.0)
        density = RidgeTensor.of(FTTField.of(weigh(u, first.grid, -0.5), first.grid), stage.frame)
        forms = self.changes.of_release(first, density.covariance().diagonal() ** 0.5, self.tol)
        varied = self._varied(first.discretised([stage]), forms, stage.frame)
        self._slopes += paired(varied, self.dual.cores, u)
