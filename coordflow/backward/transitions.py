"""The paths that go from a committor's source to its target: their rate and their current.

With the stationary density ρ, the rate is ``∫ ρ ∇q·D∇q``. Let σ be the density of those who were
last in the source, and ``b σ - D ∇σ`` its flux. The current is q times that, plus ``σ D ∇q``. In
detailed balance σ is ``ρ (1 - q)``, and the current is ``ρ D ∇q``. Otherwise σ is solved for.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coordflow.backward.functions import Answer, StartFunction
from coordflow.backward.generator import along_axes
from coordflow.backward.question import ROUNDS, Question
from coordflow.backward.stopping import Stopped
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.equations.pullback import Transport, in_frame
from coordflow.errors import CoordflowError, held_doubts, judged, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.axes import FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, combine, node_points
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.terms import Applied, Train, diagonal
from coordflow.kernels.threads import single_thread
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.ridge.mapping import apply_map, mixed_axes
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.settings import FINEST
from coordflow.steady import boltzmann, framing, scouting, stationary, verdicts
from coordflow.steady.progress import reporting
from coordflow.steady.refining import AGREEMENT

# Each stationary density is so many times as accurate as the last, until the rate has settled.
_FINER = 100.0
# A density is integrated with its modes down to this share.
_FAINT = 1e-12


class Transitions(NamedTuple):
    """All in the grid's coordinates."""

    rate: float
    #: ρ, or its logarithm.
    density: RidgeTensor
    logarithmic: bool
    #: σ, unless the process is in detailed balance.
    returning: Answer | None
    #: The equation as in `Transport`, unless a file could not hold it.
    form: Form | None


def _on_grid(u: RidgeTensor, frame: Frame, grid: Grid, tol: float) -> Cores:
    """A function's values at the nodes of a grid in a frame."""
    field, step = u.field, u.frame.towards(frame)
    if mixed_axes(step.gamma):
        field, step = apply_map(field, step, tol), Frame.identity(u.ndim)
    scales = zip(grid.axes, step.gamma.diagonal(), step.shift, strict=True)
    pairs = zip(field.grid.axes, (axis.nodes * scale + shift for axis, scale, shift in scales))
    return [
        *map(train.times_mode, (own.interpolation_matrix(y) for own, y in pairs), field.own_cores)
    ]


def _resolving(answer: Answer, density: RidgeTensor, frame: Frame) -> Answer:
    """The answer on a grid whose nodes integrate its square times this density."""
    bands = np.abs(density.frame.towards(frame).gamma.T) @ [
        p.band(_FAINT) for p in density.field.profiles
    ]
    axes = [
        a.with_counts(a.counts + np.diff(a.edges) * band / 4)
        if isinstance(a, PolynomialAxis)
        else FourierAxis(a.lower, a.upper, a.size + math.ceil(band * a.length / math.tau), True)
        for a, band in zip(answer.field.grid.axes, bands, strict=True)
    ]
    return answer._replace(field=answer.field.resampled(Grid.of(axes)))


def _rate(own: Stopped, answer: Answer, values: Cores | Array) -> float:
    """The Dirichlet form, for a density with these `values` on the answer's grid. Where a layer
    stands for an edge, its killing has a share in that.
    """
    frame, tol, grid = own.space.frame, own.question.tol / 100, answer.field.grid
    slopes = {}
    weights = [answer.weight.along(k, axis.nodes)[:, None] for k, axis in enumerate(grid.axes)]
    q = [core / weight for core, weight in zip(answer.field.own_cores, weights, strict=True)]
    for k, (axis, core) in enumerate(zip(grid.axes, answer.field.own_cores, strict=True)):
        lift = ex.columns([answer.weight.slope(k)], np.outer(axis.nodes, np.ones(grid.ndim)), None)
        slopes[k] = [
            *q[:k],
            (train.times_mode(axis.derivative_matrix(), core) - lift * core) / weights[k],
            *q[k + 1 :],
        ]
    parts: list[tuple[Node, Cores, Cores]] = []
    for term, factor in along_axes(own.process._replace(faces=()), frame).linear.items():
        if len(term.directions) == 2:
            first, second = (slopes[int(np.argmax(a))] for a in term.directions)
            parts.append((ex.mul(ex.const(factor), term.weight), first, second))
    for edge, width in zip(own.edges, answer.widths, strict=True):
        if edge is not None:
            gap = train.add([q, train.constant(-edge.value, grid.shape)])
            parts.append((frame.composed(edge.rate(width)), gap, gap))
    if isinstance(values, np.ndarray):
        # On few axes the product is taken node by node, where a faint density stays faint.
        at = Coefficients(own.process, node_points(grid))
        masses = (values * reduce(np.multiply.outer, [axis.weights for axis in grid.axes])).ravel()
        products = (
            at.values(n) * (train.to_dense(a) * train.to_dense(b)).ravel() for n, a, b in parts
        )
        return float(masses @ sum(products)) * frame.volume
    table, total = Tabulator(grid, tol**2, warm={}, sparing=True), 0.0
    for node, first, second in parts:
        weighed = (
            train.scale(values, node.args[0])
            if node.op == "const"
            else combine(grid, [(1.0, Applied(diagonal(table(node)), Train(values)))], tol**2).cores
        )
        total += train.triple(weighed, first, second, [axis.weights for axis in grid.axes])
    return total * frame.volume


def _flux(form: Form, own: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """What the drift carries of a density, and what diffuses, with the matrices."""
    at = Coefficients(form, own)
    return at.velocity() * values[:, None], (at.diffusion(symmetric=False) @ slopes[..., None])[
        ..., 0
    ]


def _stationary(question: Question, tol: float) -> RidgeTensor:
    with held_doubts():
        density = stationary(question.pde, question.given, tol, question.max_rank).unbent
    return density / density.integrate()


def _boltzmann(own: Stopped) -> RidgeTensor | None:
    """The density, if the drift has a potential."""
    problem, diffusion = own.problem, Coefficients(own.process, own.places[:1]).diffusion()[0]
    if not (problem.conserving and boltzmann.applies(own.process, diffusion)):
        return None
    survey = scouting.survey(problem)
    verdicts.require_confined(problem, survey, "there is no stationary density")
    whole = boltzmann.density(problem, diffusion, framing.cartesian(problem, survey).grid)
    return None if whole is None else RidgeTensor(whole / whole.integrate())


def _logarithm(own: Stopped, density: RidgeTensor, grid: Grid) -> Array:
    """That of such a density at the nodes. It is as accurate on top of a barrier as in a well."""
    frame, tol = own.space.frame, own.question.tol
    terms = in_frame(own.process, frame)
    diffusion = Coefficients(terms, np.mean(grid.bounds, axis=1)[None]).diffusion()[0]
    if (found := boltzmann.potential(terms, diffusion, grid, tol)) is None:
        raise CoordflowError("the drift's potential is too rough to be integrated. Loosen tol.")
    weights = np.exp(found) * reduce(np.multiply.outer, [axis.weights for axis in grid.axes])
    scale = np.vdot(weights, _values(own, density, grid)) / np.vdot(weights, np.exp(found))
    return np.asarray(found + np.log(scale))


def _values(own: Stopped, density: RidgeTensor, grid: Grid) -> Cores | Array:
    """A solved density on a grid. What is no higher than it is deep is noise."""
    cores = _on_grid(density, own.space.frame, grid, own.question.tol / _FINER**2)
    if grid.ndim > FEW_AXES:
        return cores
    values = train.to_dense(cores)
    return np.asarray(values * (values > -values.min()))


def _settled(own: Stopped, q: Answer, density: RidgeTensor) -> tuple[RidgeTensor, float]:
    """A density that is accurate enough for the rate, and the rate's last change."""
    q = _resolving(q, density, own.space.frame)
    tol, grid = own.question.tol, q.field.grid
    rate, gap = _rate(own, q, _values(own, density, grid)), math.inf
    while gap > AGREEMENT * own.question.tol and tol > FINEST:
        density = _stationary(own.question, tol := max(tol / _FINER, FINEST))
        before, rate = rate, _rate(own, q, _values(own, density, grid))
        gap = abs(rate / before - 1)
    return density, gap


@single_thread
@np.errstate(all="ignore")
@reporting("a committor's rate")
def transitions(own: Stopped, q: StartFunction) -> Transitions:
    tol, form = own.question.tol, Transport(own.forward, own.step).form
    exact, frame = _boltzmann(own), own.space.frame
    density, gap = (
        (exact, 0.0) if exact is not None else _settled(own, q.fine, _stationary(own.question, tol))
    )

    def rate_of(answer: Answer) -> float:
        grid = (answer := _resolving(answer, density, frame)).field.grid
        return _rate(
            own,
            answer,
            np.exp(_logarithm(own, exact, grid))
            if exact is not None
            else _values(own, density, grid),
        )

    # Behind a high barrier the least error of the slopes in the wells outweighs the rate, and the
    # box has to hold the density also where the committor does not care.
    before, rate, (number, level) = rate_of(q.rough), rate_of(q.fine), own.last
    while abs(before / rate - 1) > AGREEMENT * tol and level > FINEST and number < ROUNDS - 1:
        number, level = number + 1, level if any(own.edges) else max(level / _FINER, FINEST)
        before, rate = rate, rate_of(own.chances(number, level))
    if not (gap := max(gap, abs(before / rate - 1))) <= AGREEMENT * tol:
        message = (
            f"the rate of transitions may be wrong by about {gap:.0e}, against tol = {tol:g}: it "
            "depends on a density and on slopes that are faint. Tighten tol, or raise the "
            "diffusion."
        )
        warn_accuracy(judged(message, gap, tol))
    if exact is not None:
        grid = _resolving(q.fine, exact, frame).field.grid
        logarithm = FTTField.from_dense(_logarithm(own, exact, grid), grid, tol=1e-14)
        return Transitions(rate, RidgeTensor.of(logarithm, frame), True, None, form)
    places = q.places[~q.stopped(q.places)]
    carried, diffused = _flux(form, places, density(places), q.slopes(density, places))
    if length(carried - diffused) <= AGREEMENT * tol * length(carried):
        return Transitions(rate, density, False, None, form)
    node = Node("user", (UserFunction(lambda points: density(frame(points))), 0, None))
    returning = own.solved(
        in_frame(own.forward, frame),
        number,
        tol / 3,
        lambda value: ex.ZERO if value else node,
        "returning",
        plain=True,
    )
    return Transitions(rate, density, False, returning, form)


class Committor(StartFunction):
    """What `committor` returns. Its `rate` and its `current` are computed when first asked for."""

    def __init__(
        self, q: StartFunction, known: Transitions | Callable[[], Transitions] | str
    ) -> None:
        vars(self).update(vars(q))
        # Slices share the list.
        self._known = [known]

    def outcome(self) -> Transitions | str:
        """The transitions, or why there are none."""
        if callable(known := self._known[0]):
            try:
                known = known()
            except CoordflowError as error:
                known = f"the transitions in the stationary state are not known: {error}"
            self._known[0] = known
        return known

    def _transitions(self) -> Transitions:
        if isinstance(found := self.outcome(), str):
            raise CoordflowError(found)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": [self.outcome()]}

    def __copy__(self) -> Committor:
        vars(result := Committor.__new__(Committor)).update(vars(self))
        return result

    @property
    def rate(self) -> float:
        """How many transitions from the source to the target the stationary process makes in a unit
        of time.
        """
        return self._transitions().rate

    @single_thread
    @np.errstate(all="ignore")
    def current(self, points: ArrayLike) -> Array:
        """``(m, d)``: the flux of the paths that are on their way from the source to the target."""
        q, own, (_, density, logarithmic, returning, form) = (
            self(points),
            self.own(points),
            self._transitions(),
        )
        if form is None:
            raise CoordflowError(
                "the current needs the equation's Python functions, which no file holds"
            )

        def last_in_source(places: Array) -> Array:
            assert returning is not None
            return returning.at(places, self.space.frame, self.targets, [density(places), 0.0])

        sigma = density(own) if returning is None else last_in_source(own)
        sigma = np.exp(sigma) if logarithmic else sigma
        result = sigma[:, None] * _flux(form, own, sigma, self.own_gradient(own))[1]
        if returning is not None:
            result += np.reshape(q, (-1, 1)) * np.subtract(
                *_flux(form, own, sigma, self.slopes(last_in_source, own))
            )
        result[self.stopped(own)] = 0.0
        if (chart := self.space.chart) is not None:
            result = (chart.jacobian(own) @ result[..., None])[..., 0] * np.exp(
                -chart.log_determinant(own)
            )[:, None]
        return result[:, self.free].reshape(*np.shape(q), self.ndim)
