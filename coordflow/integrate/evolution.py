"""The local solvers of a time step.

Each local problem starts from the step's start and runs forward over the whole step, between the
new bases behind it and the last pass's ahead of it. So there is no splitting error, and nothing
runs backward in time. The block holds the start and the states along the way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.discretize.weak import Discretised
from coordflow.errors import NotFiniteError, Unsuited, require_memory
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.integrate import enrichment
from coordflow.integrate.enrichment import Probe
from coordflow.integrate.environment import Place
from coordflow.integrate.local import LocalEquation
from coordflow.integrate.nonlinear import LocalRest
from coordflow.integrate.operators import LocalOperator, Meter
from coordflow.integrate.path import EARLY, PESSIMISM, STOPS, Path, Task, shapes_of, stride_of
from coordflow.integrate.sweep import LocalSolver, compress
from coordflow.kernels import krylov
from coordflow.kernels.linalg import Array, length, narrowed, unfolded

# What a bond, a solve and the functions of an axis may each lose, and what a product may leave out,
# as shares of one site's part of the allowed error. Functions cost less than directions of a bond.
_BOND, _SOLVE, _FUNCTIONS, _LEFT_OUT = 0.3, 0.1, 0.05, 0.01
# An axis gains at most this many functions at a time, and this share of those that it has.
_NEW_FUNCTIONS, _FUNCTION_SHARE = 4, 1 / 3
# A bond is offered at most this many directions of the slope, and this share of those that it has.
_NEW, _SHARE = 3, 0.1
# An axis is enriched again while its newest functions matter, up to so many times at one visit.
_VISITS = 4
# With this share of an axis in use, taking all of it costs less than choosing.
_NEARLY_WHOLE = 0.9
# Under a cap on the rank, a bond holds this many times as many directions, for the step's path.
_PATH = 2
# A local solve holds about this many cores at once.
_CORES_HELD = 60
# Products in float32 are twice as fast, and err by this share of the operator's size.
_SINGLE = 2e-7
# A path counts as level while the logarithm of its norm changes by less than the first of these. A
# few stages follow an exponential badly, so with them the second holds.
_LEVEL, _LEVEL_IN_STAGES = 2.0, 0.5
# A solve shows a fall only down to its own error, so it is repeated up to so many times. The
# logarithm may fall by the second figure in a step, which keeps its squares within float64.
_LEVELLINGS, _MOST_FALL = 24, 250.0


def _feigns_growth(field: Array, functions: Array) -> bool:
    """Whether a projection of a step's mean field has a growing mode that the field has not.

    A flow that enters through a wall is far from dissipative, however stable it is.
    """
    growth = np.linalg.eigvals(functions.T @ field @ functions).real.max()
    return bool(growth > 1 and growth > 1 + np.linalg.eigvals(field).real.max())


class Opening(LocalSolver):
    """Solves nothing, and leaves bases that hold the block, for a `task` in units of `scale`."""

    def __init__(self, equation: Discretised, task: Task, scale: float, meter: Meter) -> None:
        self.equation, self.task, self.scale, self.meter = equation, task, scale, meter
        #: One site's part of the allowed error.
        self.unit = task.allowed / math.sqrt(task.grid.ndim)
        self.bond_tol = _FUNCTIONS * self.unit

    def weighted(self, block: Array) -> Array:
        return shapes_of(block) / len(block) ** 0.5

    def solve(self, place: Place, block: Array) -> Array:
        if self.task.grid.ndim == 1:
            return enrichment.embedded(place.site, block, None)
        return compress(place.site, block, self.weighted(block), _FUNCTIONS * self.unit)[0]


class Enriching(Opening):
    """Offers the bases the directions in which the slope leads."""

    def __init__(self, equation: Discretised, task: Task, scale: float, meter: Meter) -> None:
        super().__init__(equation, task, scale, meter)
        self.bond_tol, self.max_rank = _BOND * self.unit, task.max_rank and _PATH * task.max_rank
        self.rng = np.random.default_rng(task.number)
        #: What has been passed over as slight or has been dropped, since this was last cleared.
        self.errors: list[float] = []
        #: How many functions the site at hand had before it gained its newest.
        self._known = 0
        # Bases that hold the constant keep the mass exactly, but spread what they truncate over the
        # whole box. That pays with a single bond, and where the norm says little of the mass.
        singular = any(isinstance(a, PolynomialAxis) and not a.plain for a in task.grid.axes)
        self._holds_constant = equation.conserving and (task.grid.ndim == 2 or singular)
        #: The constant in the basis that each site has handed on.
        self._constants: dict[int, Array] = {}
        #: An implicit step of that site's mean field.
        self._smooth: Callable[[Array], Array]

    def _probes(self, place: Place, block: Array) -> list[Probe]:
        """The stages that the environments watch, each with a state near its time."""
        stages = [*place.left.effects]
        states = block[[len(block) // 2, -1]] if len(block) > 2 else block[[-1] * len(stages)]
        share, floor = self.task.span / len(states) ** 0.5, 1e-3 * length(block[-1]) or 1.0
        return [
            Probe(stage, state, share / max(length(state), floor))
            for stage, state in zip((stages[0], stages[-1]), states)
        ]

    def _rest(self, place: Place) -> LocalRest | None:
        terms = self.equation.nonlinear
        return None if terms is None else LocalRest(terms, place, self.scale)

    def _enriched(self, place: Place, block: Array, layers: bool = False) -> tuple[Array, float]:
        """Give the axis the functions that the block calls for. Returns the block in those, and the
        error that the axis would have left without them.

        `layers` at a wall pass through many shapes, which the slope would show one by one.
        """
        site, m, tol = place.site, block.shape[2], _FUNCTIONS * self.unit
        axis, n = self.equation.axes[-1][site.k], len(site.functions)
        self._known = n
        if site.whole:
            return block, 0.0
        field = self.task.span * axis.dissipative(place.mean_field(max(place.left.effects)))
        probes, rest = self._probes(place, block), self._rest(place)
        columns = enrichment.slopes(place, probes, self.rng, beyond=True)
        columns = np.hstack([columns, rest.slopes(probes)]) if rest else columns
        # The operator is zero on what walls exclude, so a level path would let that grow.
        inside = axis.basis.inside
        kept = np.asarray if inside is None else inside.__matmul__
        implicit = enrichment.smoother(np.eye(n) - field)
        most = _NEW_FUNCTIONS + m * _FUNCTION_SHARE
        self._smooth = lambda columns: kept(implicit(columns))
        functions = site.functions
        if self._holds_constant:
            functions = enrichment.extended(functions, axis.basis.constant[:, None], 0.0, 1)[0]
        functions, error = enrichment.for_axis(
            functions, columns, self._smooth, tol, int(most), axis.basis.most_damping
        )
        if layers and axis.basis.axis.polynomial:
            shapes = kept(krylov.snapshots(field, site.profile(block[-1])))
            functions = enrichment.extended(functions, shapes, tol, n)[0]
        if inside is not None:
            # A slight direction has been scaled up, and with it its roundoff at the walls.
            functions = enrichment.extended(functions[:, :m], inside @ functions[:, m:], 0.5, n)[0]
        unstable = axis.basis.axis.polynomial and _feigns_growth(field, functions)
        if unstable or functions.shape[1] >= min(_NEARLY_WHOLE * n, n - 2):
            return enrichment.embedded(site, block, None), error
        self._known = m
        return enrichment.embedded(site, block, functions), error

    def enrich(self, place: Place, basis: Array, block: Array) -> Array:
        (left, site, _), basis = place, self._offered(place, basis, block)
        if self._holds_constant:
            own = self.equation.bases[site.k].constant @ site.functions
            constant = np.outer(self._constants[left.axes[-1]] if left.axes else 1.0, own).ravel()
            basis = enrichment.extended(basis, constant[:, None], 0.0, 1)[0]
            self._constants[site.k] = constant @ basis
        return basis

    def _offered(self, place: Place, basis: Array, block: Array) -> Array:
        if not place.left.axes and (self.equation.walled or len(place.right.axes) == 1):
            # The bond takes all of an outermost axis's few functions where that costs little, and
            # where layers at walls change too fast for the states to show.
            place.site.needed = self._known
            return np.eye(len(basis))
        probes, most = self._probes(place, block), _NEW + int(_SHARE * basis.shape[1])
        columns = enrichment.couplings(place, probes, self.rng, most)
        if rest := self._rest(place):
            columns = np.hstack([columns, rest.couplings(probes, self.rng, most)])
        basis, slight = enrichment.extended(basis, columns, self.bond_tol, most)
        self.errors.append(slight)
        return basis


class Sloping(Enriching):
    """Takes the start's slope in place of a solve, which gives the bases their first directions."""

    #: About the size of that slope over the size of the start. A change of the norm counts only
    #: where a density's grows.
    rate = 0.0
    #: About the size of the local operators.
    stiffness = 0.0

    def solve(self, place: Place, block: Array) -> Array:
        (left, site, right), span = place, self.task.span
        block, lacking = self._enriched(place, block[-1:], layers=True)
        state, size, rest = block[0].ravel(), length(block) or 1.0, self._rest(place)
        product = LocalOperator(left.operator[-1:], site.middle[-1:], right.operator[-1:]).at(0)
        noise = self.rng.normal(size=len(state))
        self.stiffness = max(self.stiffness, length(product(noise)) / length(noise))
        change = span / size * (product(state) + (rest(state, -1) if rest else 0.0))
        rise = float(change @ state) / size
        change -= rise / size * state
        grows = abs(rise) if rest else self.task.rescaled * rise
        self.rate = max(self.rate, max(length(change), lacking, grows) / span)
        ahead = state + change * (size / max(1.0, length(change)))
        return np.stack([ahead.reshape(block.shape[1:]), block[0]])


class Visit(NamedTuple):
    """What a solve at one site shows. All but the first two are as in `Iterate`."""

    #: The weight of the axis's newest functions, and the change from the solve before.
    newest: float
    change: float
    stride: float
    spread: Array
    middle: Array
    end: Array
    #: What the axis's factors act on in the last state, at all its nodes.
    operands: Array


class Evolving(Enriching):
    """Follows each local problem over the step. It may be `driven`, in place of collocation.

    A density that spreads over many axes, or drains through walls, keeps its shape long after its
    norm has gone. So a large fall of the norm is taken out of the equation as a constant rate, and
    so is a large rise of what is no density. On that *level* path all times count alike.
    """

    def __init__(self, sloping: Sloping, driven: bool) -> None:
        super().__init__(sloping.equation, sloping.task, sloping.scale, sloping.meter)
        equation, task, self._driven = self.equation, self.task, driven
        precise = _SINGLE * task.span * sloping.stiffness < _SOLVE * self.unit
        self._single = precise and not equation.walled and krylov.fits_single(task.span)
        # A levelled source would vary in time, and a few nodes cannot integrate a steep outflow.
        outflow = equation.absorbing and task.method is not None
        self._may_level = not (outflow or equation.source or equation.nonlinear)
        #: The logarithm of the factor that is taken out of the solution over the step.
        self.fall = 0.0
        self.visits: dict[int, Visit] = {}
        #: The last solve, and that over which an outflow is integrated.
        self.path = self.falling = Path([], np.empty(0))

    def weighted(self, block: Array) -> Array:
        """Early states come first, and count by the time that they last."""
        weights = np.ones(len(block))
        if self.path.early is not None:
            weights[: len(EARLY)] = np.array(EARLY) / STOPS[0]
        return shapes_of(block) * (weights / weights.sum() ** 0.5)[:, None, None, None]

    def _levelled(self, block: Array) -> Array:
        """Take out the fall that the states of the last path show, if that is large."""
        rise = math.log(length(block[-1]) or 1.0)
        change = min(rise, self.fall) if self.task.rescaled else rise
        level = _LEVEL if self.task.method is None else _LEVEL_IN_STAGES
        if not (self.path.shares and self._may_level and abs(change) > level):
            return block
        self.fall -= change
        if self.fall > _MOST_FALL:
            raise NotFiniteError("the solution falls too far in this step")
        return block * np.exp(-change * np.array(self.path.shares))[:, None, None, None]

    def _solved(self, place: Place, block: Array, fall: float, last: bool) -> Path:
        (left, site, right), task, equation = place, self.task, self.equation
        require_memory(_CORES_HELD * block[0].size, "a step at this rank")
        rates = fall / task.span, _LEFT_OUT * self.unit / task.span
        operator = LocalOperator(left.operator, site.middle, right.operator, *rates, self.meter)
        local = LocalEquation(
            operator,
            (left.start_over(site) @ right.start.T).reshape(operator.shape),
            place.source(),
            self._rest(place),
            task.span,
            _SOLVE * self.unit * (length(block[-1]) or 1.0),
            equation.walled,
            last,
            task.rescaled and equation.conserving,
            task.rough,
            block[-1],
        )
        guess = block[1:].reshape(len(block) - 1, -1) if self.path.shares else None
        if task.method is None:
            path = local.exponential()
        elif task.stepper is not None:
            path = local.stepped(task.method, task.stepper)
        elif not self._driven:
            path = local.collocated(task.method, guess, self._single)
        elif (path := local.driven(task.method, guess)) is None:
            raise Unsuited
        if path is None or not np.isfinite(path.states).all():
            raise NotFiniteError("the step is too long for its local problem")
        return path

    def solve(self, place: Place, block: Array) -> Array:
        """Enrich the axis and solve, until the solution hardly uses what is new."""
        (_, site, right), newest = place, 0.0
        block, self.path = block[-len(self.path.shares) :], self.path._replace(early=None)
        if site.k in self.visits and not (self.task.grid.axes[site.k].polynomial or site.whole):
            block, lost = compress(site, block, self.weighted(block), _FUNCTIONS * self.unit)
            self.errors.append(lost)
        last = not right.axes
        before = site.functions @ block[-1] * math.exp(-self.fall) if self.path.shares else None
        for count in range(_VISITS):
            known = block.shape[2]
            block, newest = self._enriched(place, block)[0], 0.0
            if count and block.shape[2] == known:
                break
            block = self._levelled(block)
            self.path = self._solved(place, block, self.fall, last)
            for _ in range(last * (_LEVELLINGS if self._may_level else 1)):
                if length(self.path.states[-1]) * math.exp(_LEVEL) >= length(block[-1]):
                    break
                # The solve was only as accurate as its guess was large.
                block = self._levelled(self.path.states)
                self.path = self._solved(place, block, self.fall, last)
            block, visit = self.path.states, self._visit(place, self.path.states)
            newest = length(block[-1, :, self._known :]) / (length(block[-1]) or 1.0)
            if not site.whole:
                # A projection may have a growing mode that uses none of the newest functions.
                newest = max(
                    newest, self._residual(place, visit.operands, site.functions) / PESSIMISM
                )
            # Functions that the guess did not call for may yet be called for by the solution.
            if newest <= self.unit and (site.whole or block.shape[2] > known):
                break
        self.errors.append(_SOLVE * self.unit)
        leaving = last and self.fall and self.equation.absorbing
        self.falling = self._solved(place, block, 0.0, last) if leaving else self.path
        now = site.functions @ block[-1] * math.exp(-self.fall)
        change = 0.0 if before is None else length(now - before) / (length(now) or 1.0)
        self.visits[site.k] = visit._replace(newest=newest, change=change)
        return block if self.path.early is None else np.concatenate([self.path.early, block])

    def _residual(self, place: Place, operands: Array, functions: Array) -> float:
        """What the last state's slope would change outside these functions of the axis."""
        slope = self.task.span * (place.site.factors[-1] @ operands).sum(axis=0)
        return length(self._smooth(slope - functions @ (functions.T @ slope)))

    def _visit(self, place: Place, block: Array) -> Visit:
        shapes, functions = shapes_of(block), place.site.functions
        probe = Probe(max(place.left.effects), shapes[-1], 1.0)
        operands = functions @ enrichment.operands(place, probe, self.rng, beyond=False)[0]
        whole, middle, end = (
            functions @ narrowed(unfolded(chosen, 2), _LEFT_OUT * self.unit)
            for chosen in (shapes[1:], shapes[len(shapes) // 2][None], shapes[-1:])
        )
        return Visit(0.0, 0.0, stride_of(shapes), whole, middle, end, operands)
