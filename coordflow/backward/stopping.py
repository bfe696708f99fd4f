"""Direct solves for a process that stops at regions and at absorbing walls."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coordflow.adapt.pilot import COLD
from coordflow.backward import habitat
from coordflow.backward.functions import Answer, Space
from coordflow.backward.generator import (
    Weight,
    along_axes,
    generator,
    require_process,
    rough_axes,
    weighted,
)
from coordflow.backward.habitat import Habitat
from coordflow.backward.question import Question
from coordflow.backward.targets import STRONGEST, Edge, Slab, Target, distinct, resolving, slabs
from coordflow.discretize.faces import faces as all_faces
from coordflow.discretize.faces import within
from coordflow.equations.conditions import giving
from coordflow.equations.form import Form, Term, gathered
from coordflow.equations.process import Process
from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import ABSORBING, NEUMANN
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, Mask
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor
from coordflow.steady import sizing
from coordflow.steady.framing import Outset
from coordflow.steady.posed import Posed
from coordflow.steady.problem import Problem
from coordflow.steady.refining import Refinement
from coordflow.steady.system import projected

# Paths run until so many have been absorbed, or for a committor so many by each region.
_EXITS, _ARRIVALS = 100, 10
# Answers are compared at so many points.
_PLACES = 1024
# A layer needs about this share of the bandwidth of a Gaussian that is as wide.
_BAND = 0.65
# A black box is differentiated over this share of the box.
_NUDGE = 1e-4


def _as_fine(new: Axis, old: Axis) -> Axis:
    """An axis with at least the degrees that another has come to need."""
    if not (isinstance(new, PolynomialAxis) and isinstance(old, PolynomialAxis)):
        return old if old.periodic else new
    alike = len(new.counts) == len(old.counts)
    return new.with_counts(np.maximum(new.counts, old.counts)) if alike else new


def _with_wall(axis: Axis, side: int, word: str) -> Axis:
    assert isinstance(axis, PolynomialAxis)
    return replace(axis, walls=(word, axis.walls[1]) if side == 0 else (axis.walls[0], word))


class Stopped:
    """A question's process with these `targets`. If `timed`, any way to stop counts alike."""

    def __init__(self, question: Question, targets: tuple[Target, ...], timed: bool) -> None:
        self.question, self.targets, grid, d = question, targets, question.grid, question.grid.ndim
        self.problem = problem = Problem(
            question.pde, question.given, question.tol, question.max_rank, question.what
        )
        require_process(problem.terms, grid, question.what)
        self.forward, self.step = problem.terms, _NUDGE * float(np.ptp(grid.bounds, axis=1).min())
        self.process = Process(self.forward, grid, self.step).form._replace(
            faces=self.forward.faces
        )
        self._leaks = not problem.conserving
        paths = self._paths(timed)
        cloud = paths.reshape(-1, d)
        cloud = cloud[np.random.default_rng(0).choice(len(cloud), _PLACES)]
        bound = habitat.bound_axes([self.forward], grid)
        flat = self._flat(cloud, bound)
        normals = distinct(np.reshape([slab.normal for own in flat for slab in own or ()], (-1, d)))
        frame = habitat.frame_for(self.process, paths, bound, normals, None)
        self.space, self._backward = (
            Space(grid, frame, question.chart),
            along_axes(generator(self.forward, grid, self.step), frame),
        )
        self.edges = [
            None if own else self._edge(node, target, cloud)
            for target, own in zip(targets, flat)
            for node in target.edges()
        ]
        #: For each face that is a target's wall, its place and the target's value.
        self._walls = self._ends(flat, frame)
        self._require_apart(cloud)
        ends = {face: (place, ABSORBING) for face, (place, _) in self._walls.items()}
        marked = np.vstack(
            [
                np.zeros((0, d)),
                *(np.quantile(e.points, [0.1, 0.9], axis=0) for e in self.edges if e),
            ]
        )
        # A whole solve needs no weight, and without one a constant is exact.
        level = set(range(d)) if d <= 2 else rough_axes(self._backward, d)
        self.habitat = Habitat(self.process, grid, frame, paths, question.tol, ends, marked, level)
        cold = paths[:, :COLD].reshape(-1, d)
        self.places = np.vstack([cold[:: len(cold) // _PLACES + 1], self._between(cloud, frame)])
        self.remedy = " A curved edge costs more the tighter tol is." * any(self.edges)
        #: The round and the accuracy of the last `chances`.
        self.last = 0, question.tol
        self._lifetime = 1 / self.habitat.rate
        self._known: dict[object, tuple[FTTField, Weight]] = {}

    def _between(self, cloud: Array, frame: Frame) -> Array:
        """The points that lie within the core on every axis, or between the targets' walls."""
        core = self.habitat.core.copy()
        for face, (place, _) in self._walls.items():
            core[face] = place
        places = frame.inverse(cloud)
        return cloud[((core[:, 0] <= places) & (places <= core[:, 1])).all(axis=1)]

    def _absorbs(self, points: Array) -> Mask:
        return np.any(
            [np.zeros(len(points), bool), *(t.contains(points) for t in self.targets)], axis=0
        )

    def _paths(self, timed: bool) -> Array:
        question, grid, tol = self.question, self.question.grid, self.question.tol
        walled = any(ABSORBING in pair for pair in grid.walls)
        if timed and not (self.targets or self._leaks):
            raise ValueError(
                f"{question.what} needs a target or an absorbing wall, and the grid of u0 has "
                "none. "
                "Give one, as in target='x1 > 1' or walls={0: ('reflecting', 'absorbing')}."
            )

        def enough(ends: Array) -> bool:
            if timed:
                return len(ends) >= _EXITS
            return all(target.contains(ends).sum() >= _ARRIVALS for target in self.targets)

        # Paths know nothing of a loss that is no certain one, so its walls absorb them.
        axes = list(grid.axes)
        for k, side in {term[:2] for term in self.forward.faces} if timed and not walled else ():
            axes[k] = _with_wall(axes[k], side, ABSORBING)
        own = Grid.of(axes)
        paths = habitat.until(self.process, own, question.cloud, tol, self._absorbs, enough)
        if paths is None:
            raise CoordflowError(
                "the mean exit time is infinite: paths from u0 do not reach the target or an "
                "absorbing wall"
                if timed
                else "paths from u0 do not reach both regions, even with far more noise. Check "
                "that neither is empty, lies beyond a wall or is cut off by the other."
            )
        return paths

    def _flat(self, cloud: Array, bound: set[int]) -> list[list[Slab] | None]:
        """The slabs of each target that can be walls of the box."""
        found, known, grid = [], np.zeros((0, cloud.shape[1])), self.question.grid
        for target in self.targets:
            own = slabs(target, cloud) or []
            normals = np.reshape([slab.normal for slab in own], (-1, grid.ndim))
            askew, together = (
                np.count_nonzero(normals, axis=1) > 1,
                distinct(np.vstack([known, normals])),
            )
            fits = not (
                normals[askew][:, sorted(bound)].any() or normals[:, list(grid.periodic)].any()
            )
            fits &= bool(own) and np.linalg.matrix_rank(together) == len(together)
            known = together if fits else known
            found.append(own if fits else None)
        return found

    def _ends(
        self, flat: Sequence[list[Slab] | None], frame: Frame
    ) -> dict[tuple[int, int], tuple[float, float]]:
        grid, found = self.question.grid, {}
        for target, own in zip(self.targets, flat, strict=True):
            for normal, ends in own or ():
                row = normal @ frame.gamma
                k = int(np.abs(row).argmax())
                for side, place in enumerate(sorted(np.array(ends) / row[k])):
                    wall = grid.bounds[k][side] if grid.walls[k][side] else math.nan
                    # A roundoff away from a wall, a coefficient may not be defined.
                    place = wall if abs(place - wall) < 1e-12 * grid.axes[k].length else place
                    if math.isfinite(place) and not (place - wall) * (2 * side - 1) > 0:
                        if (k, side) in found:
                            raise ValueError(
                                "one of the source and the target lies inside the other"
                            )
                        found[k, side] = float(place), target.value
        return found

    def _edge(self, node: Node, target: Target, cloud: Array) -> Edge:
        edge = Edge(node, target.value, self.process, cloud, self.step)
        if not edge.scale:
            raise CoordflowError(
                "no noise acts across a region's edge, or that edge cannot be found. Without such "
                "noise, a region has to be a half-space."
            )
        return edge

    def _require_apart(self, cloud: Array) -> None:
        for edge in filter(None, self.edges):
            if any(t.value != edge.value and t.contains(edge.points).any() for t in self.targets):
                raise ValueError("the source and the target overlap")

    def _grid(
        self, grid: Grid, widths: Sequence[float], level: float, values: Callable[[float], Node]
    ) -> Grid:
        """The grid with elements around the layers, and with walls that can take the values."""
        axes, frame = list(grid.axes), self.space.frame
        for (k, side), (_, value) in self._walls.items():
            if values(value) != ex.ZERO:
                axes[k] = _with_wall(axes[k], side, NEUMANN)
        for edge, width in zip(self.edges, widths, strict=True):
            if edge is not None:
                axes = resolving(
                    axes,
                    frame.inverse(edge.points),
                    edge.slopes @ frame.gamma / width,
                    _BAND * math.sqrt(-2 * math.log(level)),
                )
        return Grid.of(axes)

    def solved(
        self,
        form: Form,
        number: int,
        level: float,
        values: Callable[[float], Node],
        key: object,
        plain: bool = False,
        source: Callable[[Grid], Cores] | None = None,
    ) -> Answer:
        """The steady state of a form in the frame, for which `values` gives the tree in a target
        with a given value. It starts from the last one with this `key`. If `plain`, it has no
        weight.
        """
        (grid, weight), frame, terms = self.habitat.laid_out(number), self.space.frame, []
        weight = weight._replace(rates=weight.rates * (not plain))
        widths = tuple(edge.width(level) if edge else 0.0 for edge in self.edges)
        grid, sources, faces = (
            self._grid(grid, widths, level, values),
            dict(form.sources),
            list(form.faces),
        )
        faces = [term for term in faces if term[:2] not in self._walls]
        for edge, width in zip(self.edges, widths, strict=True):
            if edge is not None:
                rate = frame.composed(edge.rate(width))
                sources = {
                    ex.mul(node, frame.composed(edge.feeding(width)))
                    if node in form.sources
                    else node: f
                    for node, f in sources.items()
                }
                terms.append((Term((), rate), -1.0))
                if values(edge.value) != ex.ZERO:
                    sources[ex.mul(rate, values(edge.value))] = 1.0
        for face in all_faces(grid):
            if face[:2] in self._walls and (value := values(self._walls[face[:2]][1])) != ex.ZERO:
                diffuses = face.diffuses(form, within(grid, Frame.identity(grid.ndim)))
                faces += giving(form, face.k, face.side, value, grid, diffuses)
        form = form._replace(
            linear=gathered([*form.linear.items(), *terms]), sources=sources, faces=tuple(faces)
        )
        return self._refined(
            weighted(form, weight, grid), grid, weight, level, key, source
        )._replace(widths=widths)

    def _guess(self, grid: Grid, weight: Weight, key: object) -> Cores:
        """The last solution, continued to a new box, or else the weight."""
        last, before = self._known.get(key) or (
            FTTField.of(train.constant(1.0, grid.shape), grid),
            weight._replace(rates=0 * weight.rates),
        )
        cores = []
        for k, (core, old, new) in enumerate(
            zip(last.own_cores, last.grid.axes, grid.axes, strict=True)
        ):
            places = new.nodes if old.periodic else new.nodes.clip(old.nodes[0], old.nodes[-1])
            factors = weight.along(k, new.nodes) / before.along(k, places)
            cores.append(
                train.times_mode(factors[:, None] * old.interpolation_matrix(places), core)
            )
        return weigh(cores, grid)

    def _refined(
        self,
        form: Form,
        grid: Grid,
        weight: Weight,
        level: float,
        key: object,
        source: Callable[[Grid], Cores] | None,
    ) -> Answer:
        question, unit = self.question, Frame.identity(grid.ndim)
        like = RidgeTensor(FTTField.of(train.constant(1.0, grid.shape), grid))
        posed = Posed(form, like, level, question.max_rank, question.what)
        # An error in a coefficient acts for as long as the process lives.
        layers = (STRONGEST * e.crossing / e.width(level) ** 2 for e in self.edges if e)
        posed.magnified = self._lifetime * max([self.habitat.rate, *layers])
        grid, known = posed.laid_out(grid, unit), self._known.get(key)
        if known is not None:
            # On the same nodes, two answers would agree however much a rare exit magnifies errors.
            pairs = zip(grid.axes, sizing.nudged(known[0].grid).axes, strict=True)
            grid = Grid.of([_as_fine(new, old) for new, old in pairs])
        search = Refinement(
            posed,
            Outset(unit, grid, self._guess(grid, weight, key), self.habitat.rate, False),
            0,
            source,
        )
        state = search.solve(level, level / 3) if known or grid.ndim <= 2 else search.reach(level)
        self._known[key], cause = (field := state.field(), weight), ""
        if state.capped > level:
            cause = (
                "the rank is capped. Raise "
                f"{'max_rank' if question.max_rank else 'cf.limits.rank'}, or loosen tol."
            )
        elif any(map(sizing.at_limit, field.grid.axes)):
            cause = f"it has detail that is too fine for {limits.axis_points} points. Loosen tol."
        return Answer(field, weight, (), cause)

    def chances(self, number: int, level: float) -> Answer:
        self.last = number, level
        return self.solved(self._backward, number, level, ex.const, "chances")

    def times(self, moment: int, number: int, level: float) -> Answer:
        """Each moment has the one before as its source."""
        found = self.solved(
            self._backward._replace(sources={ex.ONE: 1.0}), number, level, ex.const, 1
        )
        times = found.at(self.places, self.space.frame, self.targets, [0.0] * len(self.targets))
        self._lifetime = max(self._lifetime, float(np.median(np.nan_to_num(times))))
        for power in range(2, moment + 1):
            field = found.field * power
            for edge, width in zip(self.edges, found.widths, strict=True):
                if edge is not None:
                    node = self.space.frame.composed(edge.fed(width))
                    field = field * FTTField.from_node(node, field.grid, level / 10, None, 0)
            source = partial(projected, weigh(field.own_cores, field.grid), field.grid)
            found = self.solved(self._backward, number, level, ex.const, power, source=source)
        return found
