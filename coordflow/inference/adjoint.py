"""The backward half of a smoother and of a gradient.

Let v be the expectation of what follows, as a function of the time and the place. For a density u
and its equation ``u_t = A u``, a parameter then changes that expectation at the rate ``∫ v (∂A) u``
in time. So one solve in each direction serves all parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from coordflow.backward.expectation import Expectation
from coordflow.backward.functions import Answer
from coordflow.backward.question import Question
from coordflow.equations.form import Form, split
from coordflow.equations.pullback import in_flux_form, in_frame
from coordflow.errors import CoordflowError, warn_accuracy
from coordflow.fields import breaks
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.bounds import curved_parts, switch
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import Tabulator, wrap
from coordflow.inference.model import Model, words
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import apply_to_density, mixed_axes
from coordflow.ridge.tensor import RidgeTensor
from coordflow.solvers import solve

# A panel of time has so many Gauss nodes, and is halved at most so often.
_NODES, _HALVINGS = 6, 6
# At first it spans so many forward steps, and at the start at least this share of the time.
_STEPS, _FIRST = 3, 0.05
# Edges that differ by this share are one.
_SAME = 1e-5
# A backward solve is tried in so many boxes, each time so many times as strictly.
_ROUNDS, _STRICTER = 4, 10.0
# Its mean under the start has to match the forward one to so many times tol.
_DUALITY = 5.0
# It fades out where the square of its weight falls below this share of tol.
_UNKNOWN = 0.01


@dataclass(frozen=True, eq=False)
class Continued:
    """A backward solution as the function of a ``user`` node. It is level beyond its box, whose
    faces reflect.
    """

    answer: Answer
    frame: Frame
    question: Question

    shape = ()
    traceable = timed = False

    def named(self, axes: object) -> Continued:
        return self

    def timeless(self) -> Continued:
        return self

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        chart, grid = self.question.chart, self.answer.field.grid
        own = np.array(points if chart is None else np.nan_to_num(chart.preimage(points)))
        ends = np.where(np.array(grid.periodic)[:, None], [-np.inf, np.inf], grid.bounds).T
        places = self.frame.inverse(wrap(own, self.question.grid)).clip(*ends)
        # Where the weight is below the solve's error, nothing is known, and nothing is needed.
        weights = np.array([self.answer.weight.along(k, y) for k, y in enumerate(places.T)])
        factors = weights / (weights**2 + _UNKNOWN * self.question.tol)
        return np.asarray(self.answer.field(places) * factors.prod(axis=0))

    @property
    def node(self) -> Node:
        return Node("user", (self, 0, None))


def differentiable(model: Model, names: Sequence[str]) -> dict[str, Node]:
    """The equation's derivative by each of these parameters that moves no wall and no jump."""
    start = model.start()
    if start.unbent is not start or (found := model.recorded(names)) is None:
        return {}
    passing = any("t" in words(wall.at) or wall.slope is not None for wall in model.walls)
    if passing or any("neumann" in pair for pair in start.grid.walls):
        return {}
    steps = filter(None, map(switch, curved_parts(found.live)))
    rough = {part.args[0] for step in steps for part in ex.walk(step) if part.op == "parameter"}
    rough |= words([[*wall.given.values()] for wall in model.walls])
    return {name: found.derivative(name) for name in names if name not in rough}


def _common(own: Axis, other: Axis) -> Axis | None:
    """A rule for products of functions on two axes, where both are."""
    if own.periodic and not (own.polynomial or other.polynomial):
        return FourierAxis(own.lower, own.upper, own.size + other.size, True)
    if own.periodic:
        return breaks.as_polynomial(own).resized(own.size + 2 * other.size)
    lower, upper = max(own.lower, other.lower), min(own.upper, other.upper)
    if not lower < upper:
        return None
    both = [breaks.as_polynomial(axis) for axis in (own, other)]
    edges = np.unique(np.clip([*both[0].edges, *both[1].edges], lower, upper))
    edges = edges[np.append(np.diff(edges) > 1e-12 * (upper - lower), True)]
    counts = np.zeros(len(edges) - 1)
    for axis in both:
        owners = np.searchsorted(axis.edges[1:-1], (edges[1:] + edges[:-1]) / 2)
        counts += np.take(axis.counts, owners) * np.sqrt(
            np.diff(edges) / np.diff(axis.edges)[owners]
        )
    whole = tuple((np.ceil(0.6 * counts).astype(int) + 4).tolist())
    return PolynomialAxis(
        tuple(edges.tolist()), whole, (None, None), powers=getattr(other, "powers", (0.0, 0.0))
    )


class Pair:
    """A density and a backward solution at one time, on one quadrature in the latter's frame."""

    def __init__(self, u: RidgeTensor, v: Answer, frame: Frame, tol: float) -> None:
        field, step = u.field.piecewise, u.frame.towards(frame)
        if mixed_axes(step.gamma) or (step.gamma.diagonal() <= 0).any():
            field, step = apply_to_density(field, step, tol), Frame.identity(u.ndim)
        self.frame, self._values, self._slopes = frame, ([], []), ([], [])  # type: ignore[var-annotated]
        rules = []
        for k, (mine, theirs) in enumerate(zip(field.grid.axes, v.field.grid.axes, strict=True)):
            scale = 1 / step.gamma[k, k]
            mine = mine.mapped(scale, -scale * step.shift[k])
            if (rule := _common(theirs, mine)) is None:
                raise CoordflowError("the backward solve has missed the density")
            rules.append(rule)
            for which, axis, core in (
                (0, mine, field.own_cores[k]),
                (1, theirs, v.field.own_cores[k]),
            ):
                values, slopes = (train.times_mode(m, core) for m in _matrices(axis, rule.nodes))
                if which:
                    lift = ex.columns(
                        [v.weight.slope(k)], np.outer(rule.nodes, np.ones(u.ndim)), None
                    )
                    weight = v.weight.along(k, rule.nodes)[:, None]
                    values, slopes = values / weight, (slopes - lift * values) / weight
                self._values[which].append(values)
                self._slopes[which].append(slopes)
        self.grid = Grid.of(rules)
        self._table = Tabulator(self.grid, tol, warm={}, sparing=True)

    def _along(self, which: int, directions: Sequence[Sequence[float]]) -> Cores:
        values, slopes = self._values[which], self._slopes[which]
        if not directions:
            return values
        parts = ((k, share) for k, share in enumerate(directions[0]) if share)
        return train.add([[*values[:k], share * slopes[k], *values[k + 1 :]] for k, share in parts])

    def _integral(self, weight: Node, u: Cores, v: Cores) -> float:
        weights = [axis.weights for axis in self.grid.axes]
        return train.triple(self._table(weight), u, v, weights) * self.frame.volume

    def mean(self) -> float:
        """``∫ v u``"""
        return self._integral(ex.ONE, *self._values)

    def of(self, form: Form) -> float:
        """``∫ v A u`` for a form with at most one derivative on each side of a coefficient."""
        return sum(
            factor
            * (-1) ** len(outer)
            * self._integral(weight, self._along(0, inner), self._along(1, outer))
            for (outer, weight, inner, _), factor in in_frame(form, self.frame).linear.items()
        )


def _matrices(axis: Axis, places: Array) -> tuple[Array, Array]:
    """What gives the values and the slopes at these places."""
    values = axis.interpolation_matrix(places)
    if not any(getattr(axis, "powers", ())):
        return values, values @ axis.derivative_matrix()
    step = 1e-6 * np.minimum(places - axis.lower, axis.upper - places)
    above, below = (axis.interpolation_matrix(places + way * step) for way in (1, -1))
    return values, (above - below) / (2 * step[:, None])


class Leg(NamedTuple):
    """The way from a density to a payoff, over the times on which forward `steps` have ended."""

    model: Model
    u: RidgeTensor
    steps: Sequence[float]
    payoff: Node
    #: The payoff's mean, from the forward solve, and the size to which its error is relative.
    mean: float
    size: float
    tol: float

    def _edges(self, own: Expectation) -> Array:
        """Those of the first panels, in the root of the time that is left. In that, the layers of a
        rough payoff are smooth.
        """
        (start, *_, end), jumps = self.steps, [self.steps[0]]
        while jumps[-1] < end:
            jumps.append(min(own.signals.next_jump(jumps[-1]), end))
        later = [t for t in self.steps[::-_STEPS] if t - start > _FIRST * (end - start)]
        roots = -np.sqrt(end - np.unique([*jumps, *later]))
        return np.asarray(roots[np.append(np.diff(roots) > -_SAME * roots[0], True)])

    def _mean(self, v: Continued, paired: bool) -> float:
        if paired:
            return Pair(self.u, v.answer, v.frame, self.tol / 10).mean()
        return self.u.weighed(self.u.unbent_tree(v.node), self.tol)[1]

    def _solved(self, own: Expectation, times: Array) -> tuple[Answer, list[Answer]]:
        """The backward solution at the start and at these times, once the forward one agrees."""
        gap = math.inf
        for number in range(_ROUNDS):
            *inside, first = own.answers(number, self.tol / _STRICTER**number, times[::-1].tolist())
            mean = self._mean(Continued(first, own.habitat.frame, own.question), bool(len(times)))
            if (gap := abs(mean - self.mean) / self.size) <= _DUALITY * self.tol:
                return first, inside[::-1]
        raise CoordflowError(f"the forward and the backward solve differ by {gap:.0e}. Loosen tol.")

    def back(self, changes: dict[str, Node]) -> tuple[Continued, dict[str, float]]:
        """The payoff's expectation as a function of the start, and the slopes of its mean for these
        `changes` of the equation.
        """
        (start, *_, end), pde = self.steps, self.model.pde
        question = Question(
            pde, self.u, self.tol, None, "a backward solve", start, plain=bool(changes)
        )
        own = Expectation(question, self.payoff, (start, end), 0.0, 0.0)
        frame, edges = own.habitat.frame, self._edges(own)
        if not changes:
            return Continued(self._solved(own, np.zeros(0))[0], frame, question), {}

        @cache
        def form(tree: Node) -> Form:
            return in_flux_form(split(tree, own.step), own.step)

        nodes, weights = legendre.leggauss(_NODES)
        modes = (
            legendre.legvander(nodes, _NODES - 1).T * weights * (np.arange(_NODES) + 0.5)[:, None]
        )
        for _ in range(_HALVINGS):
            roots = edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)
            times = end - roots.ravel() ** 2
            first, answers = self._solved(own, times)
            run = solve(
                pde,
                self.u,
                times[-1],
                self.tol,
                times,
                t_start=start,
                progress=False,
                frame="linear",
            )
            rates = []
            for time, u, v in zip(times.tolist(), run.states, answers, strict=True):
                pair = Pair(u, v, frame, self.tol / 10)
                rates.append([pair.of(form(ex.at_time(tree, time))) for tree in changes.values()])
            measure = -2 * roots * np.diff(edges)[:, None]
            series = modes @ (np.reshape(rates, (*roots.shape, -1)) * measure[..., None])
            # Gauss's rule is exact for twice the degrees that its nodes show.
            sizes, tops = np.abs(series).sum(axis=1), np.abs(series[:, -2:]).sum(axis=1)
            errors = tops * np.minimum(np.nan_to_num(tops / sizes), 1.0)
            if not (
                rough := (errors > self.tol * sizes.sum(axis=0) + self.tol**2 * self.size).any(
                    axis=1
                )
            ).any():
                break
            edges = np.sort([*edges, *((edges[:-1] + edges[1:]) / 2)[rough]])
        else:
            warn_accuracy("a slope changes too fast in time to be integrated to tol")
        slopes = series[:, 0].sum(axis=0).tolist()
        return Continued(first, frame, question), dict(zip(changes, slopes, strict=True))
