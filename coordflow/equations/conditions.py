"""What each `Wall` of a grid adds to an equation.

Fluxes and slopes are terms on the face. So are values, by Nitsche's method: the diffusion gets back
its flux, with that term's transpose and a penalty, and a flow brings the value in where it enters.
Unlike subtracting a function that has the values, this needs no agreement in the corners.

Where faces move, the grid stays as it is, and the equation is written for the density in its
coordinates.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from coordflow.equations.form import FaceTerm, Form, Term, Trace, gathered
from coordflow.equations.pullback import in_frame
from coordflow.fields import FTTField, derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.bounds import Line, curved_parts, switch
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, given_names, named
from coordflow.fields.parser import bind, scalar_node
from coordflow.fields.walls import ABSORBING, SIDES, Wall, stopped
from coordflow.kernels.linalg import Array
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.frame import Frame

# Walls that have met stay this share of their axis apart.
_LEAST_GAP = 1e-9
# A face is where its wall says if they agree to this share of the axis.
_SAME = 1e-9
# The places of moving faces are looked at in this many equal parts of a run, and at any pulse.
_PARTS = 1024
# Nitsche's penalty has at least this to spare, in units of the diffusion over the axis's length.
_LEAST_PENALTY = 100.0
_NOWHERE = np.zeros((1, 0))
# Walls close in once their gap is this share of the first.
_NARROW = 0.25


def _negative(node: Node) -> Node:
    return ex.mul(ex.MINUS_ONE, node)


def across(form: Form, k: int, side: int, wall: str) -> tuple[Node, Node, Node]:
    """The diffusion across a face, and the outward speeds whose flux its wall passes and stops."""
    diffusion: list[Node] = []
    passing: list[Node] = []
    held: list[Node] = []
    for term, factor in form.linear.items():
        weight = ex.mul(ex.const(factor * np.prod([a[k] for a in term.directions])), term.weight)
        if len(term.directions) == 2:
            diffusion.append(weight)
        elif len(term.directions) == 1:
            stops = stopped((wall, wall), term.flux)[side]
            (held if stops else passing).append(ex.mul(ex.const(1 - 2 * side), weight))
    return ex.add(*diffusion), ex.add(*passing), ex.add(*held)


def _positive_part(speed: Node, diffusion: Node, length: float) -> Node:
    """With a diffusion, a parabola stands in for it. That has a low rank, and lies above it once
    the penalty is added.
    """
    if diffusion == ex.ZERO:
        return ex.call("max", speed, ex.ZERO)
    square = ex.mul(
        ex.const(length / _LEAST_PENALTY / 4), speed, speed, ex.power(diffusion, ex.MINUS_ONE)
    )
    return ex.add(ex.mul(ex.const(0.5), speed), square)


def _fixing(k: int, side: int, diffusion: Node, inflow: Node, value: Node) -> list[FaceTerm]:
    """The terms that give u a value on a face whose wall has dropped the diffusion's flux."""
    term = partial(FaceTerm, k, side)
    gaps = (ex.ONE, Trace.VALUE), (_negative(value), None)
    return [
        term(Trace.VALUE, diffusion, Trace.SLOPE),
        *(term(Trace.SLOPE, ex.mul(diffusion, part), trial) for part, trial in gaps),
        *(
            term(Trace.VALUE, _negative(ex.mul(diffusion, part)), trial, True)
            for part, trial in gaps
        ),
        *(term(Trace.VALUE, _negative(ex.mul(inflow, part)), trial) for part, trial in gaps),
    ]


def _at_face(node: Node, k: int, place: float, ndim: int) -> Node:
    matrix = np.eye(ndim, ndim + 1)
    matrix[k, [k, ndim]] = 0.0, place
    return Frame(matrix).composed(node)


def on_face(terms: Iterable[FaceTerm], place: float, ndim: int) -> list[FaceTerm]:
    """The terms with their weights read at the face's `place`, but for those that are zero."""
    found = []
    for term in terms:
        weight = _at_face(term.weight, term.k, place, ndim)
        if weight != ex.ZERO or (term.penalty and term.trial is not None):
            found.append(term._replace(weight=weight))
    return found


class _Face(NamedTuple):
    """A wall with its expressions as trees. On the grid, its face lies at `place`."""

    k: int
    side: int
    wall: Wall
    trees: dict[str, Node]
    place: float
    length: float
    label: str

    def terms(self, form: Form, data: dict[str, Node], ndim: int) -> Iterator[FaceTerm]:
        """For a form in the grid's coordinates, and the wall's `data` in the units of those."""
        term = partial(FaceTerm, self.k, self.side)
        diffusion, passing, held = across(form, self.k, self.side, self.wall.word)
        if "value" in data:
            # Upwind, a wall that passes the flux lacks the value's, and one that stops it that of
            # u.
            speed = _negative(passing) if self.wall.reset is None else ex.add(passing, held)
            there = _at_face(diffusion, self.k, self.place, ndim)
            inflow = _positive_part(speed, there, self.length)
            yield from _fixing(self.k, self.side, diffusion, inflow, data["value"])
            if self.wall.reset is None:
                yield term(Trace.VALUE, _negative(held), Trace.VALUE)
        if "slope" in data:
            yield term(Trace.VALUE, ex.mul(diffusion, data["slope"]), None)
        if "flux" in data:
            yield term(Trace.VALUE, _negative(data["flux"]), None)
        if "rate" in data:
            yield term(Trace.VALUE, _negative(data["rate"]), Trace.VALUE)
        yield term(None, _negative(passing), Trace.VALUE)


def giving(
    form: Form, k: int, side: int, value: Node, grid: Grid, diffuses: bool
) -> list[FaceTerm]:
    """The terms that give u a value at a face whose wall is "neumann".

    Unless the form `diffuses` across the face, Nitsche's terms vanish there. A penalty alone then
    serves, which goes by the diffusion in the middle of the axis.
    """
    face = _Face(k, side, Wall(value=1), {}, grid.bounds[k][side], grid.axes[k].length, "")
    if diffuses:
        terms = [t for t in face.terms(form, {"value": value}, grid.ndim) if t.test is not None]
    else:
        usual = _at_face(
            across(form, k, side, face.wall.word)[0], k, grid.axes[k].middle, grid.ndim
        )
        terms = [t for t in _fixing(k, side, usual, ex.ZERO, value) if t.penalty]
    return on_face(terms, face.place, grid.ndim)


def _returning(terms: list[FaceTerm], place: float) -> list[FaceTerm]:
    """What these terms take at their face, they put in at `place`."""
    return [
        term._replace(test=Trace.RESET, weight=_negative(term.weight), place=place)
        for term in terms
        if term.test == Trace.VALUE
    ]


class Boundary:
    """The walls of a `grid` in a `frame`, for an equation with these `parameters`. The grid's axes
    may be the named coordinates of a `chart`.
    """

    def __init__(
        self, grid: Grid, frame: Frame, parameters: Parameters, chart: Coordinates | None = None
    ) -> None:
        self._ndim, self._chart, self._faces = grid.ndim, chart, []
        self._ends = np.array(grid.bounds) * frame.gamma.diagonal()[:, None] + frame.shift[:, None]
        self._closed = [axis.closed for axis in grid.axes]
        self._absorbs = [ABSORBING in pair for pair in grid.walls]
        for k, axis in enumerate(grid.axes):
            for side, wall in enumerate(axis.conditions):
                if wall is not None:
                    label = f"the {SIDES[side]} wall of {grid.names[k]}"
                    trees = {
                        n: self._tree(x, grid, parameters, label) for n, x in wall.given.items()
                    }
                    self._faces.append(
                        _Face(
                            k, side, wall, trees, self._ends[k, side], np.ptp(self._ends[k]), label
                        )
                    )
        self._moving = [face for face in self._faces if "at" in face.trees]
        self._speeds = [derivatives.by_time(self._place(face, "at")) for face in self._moving]
        self._resets = {
            face[:2]: self._reset(face) for face in self._faces if "reset" in face.trees
        }

    def _tree(self, entry: float | str, grid: Grid, parameters: Parameters, label: str) -> Node:
        try:
            node = ex.with_values(scalar_node(entry, parameters))
            return bind(node, grid) if self._chart is None else self._chart.read(node)
        except ValueError as error:
            raise ValueError(f"at {label}, {error}") from None

    def _place(self, face: _Face, name: str) -> Node:
        if ex.variables(node := face.trees[name], self._ndim):
            raise ValueError(
                f"{name} of {face.label} cannot depend on an axis: a wall is flat. Name "
                "coordinates in which it is."
            )
        return node

    def _reset(self, face: _Face) -> float:
        node, (lower, upper) = self._place(face, "reset"), self._ends[face.k]
        if node.op != "const" or any(other.k == face.k for other in self._moving):
            raise ValueError(
                f"{face.label} has a reset, so neither that nor its axis's faces may move"
            )
        if not lower < node.args[0] < upper:
            raise ValueError(
                f"{face.label} resets to {node.args[0]:g}, which is not inside the grid's "
                f"({lower:g}, {upper:g})"
            )
        return float(node.args[0])

    @property
    def moves(self) -> bool:
        return bool(self._moving)

    @property
    def signals(self) -> list[Node]:
        """The trees that depend on time."""
        trees = (*(tree for face in self._faces for tree in face.trees.values()), *self._speeds)
        return [tree for tree in trees if ex.uses(tree, "t")]

    @np.errstate(all="ignore")
    def _of_faces(self, nodes: list[Node], times: Array, still: Array) -> Array:
        """``(times, d, 2)``: a tree's values for each moving face, and `still` for the others. The
        open end of a half-line goes with its wall.
        """
        result, memo = np.tile(still, (len(times), 1, 1)), {Node("t"): times}
        for (k, side, *_), node in zip(self._moving, nodes, strict=True):
            shifts = ex.evaluate(node, _NOWHERE, memo) - still[k, side]
            for end in (side,) if self._closed[k] else (0, 1):
                result[:, k, end] += shifts
        return result

    def _places(self, times: Array) -> Array:
        return self._of_faces([face.trees["at"] for face in self._moving], times, self._ends)

    def _stretches(self, places: Array) -> Array:
        return np.asarray((places[..., 1] - places[..., 0]) / (self._ends[:, 1] - self._ends[:, 0]))

    def frame(self, time: float) -> Frame:
        """From the grid's coordinates to where its points are at this time."""
        places = self._places(np.array([time]))[0]
        scales = np.maximum(self._stretches(places), _LEAST_GAP)
        return Frame.of(np.diag(scales), places[:, 0] - scales * self._ends[:, 0])

    def require_continuous(self, start: float, end: float) -> None:
        """Refuse faces that are not where the grid has them at the start, that jump, or that meet
        with no way out between them.
        """
        times = np.linspace(start, end, _PARTS + 1)
        for face in self._moving:
            at, length = face.trees["at"], np.ptp(self._ends[face.k])
            first = self._places(times[:1])[0, face.k, face.side]
            if not abs(first - face.place) <= _SAME * length:
                raise ValueError(
                    f"at t = {start:g}, {face.label} is at {first:.10g}, but the grid has it at "
                    f"{face.place:.10g}. Give the grid that bound."
                )
            if not np.isfinite(self._places(times)).all():
                raise ValueError(f"the place of {face.label} is not defined for all of the run")
            steps = filter(None, map(switch, curved_parts(at)))
            for time in (
                t for step in steps for t in Line(np.zeros(self._ndim)).jumps(step, start, end)
            ):
                sides = self._places(time + (end - start) * _SAME**1.5 * np.array([-1, 1]))
                if np.ptp(sides[:, face.k, face.side]) > _SAME**0.5 * length:
                    raise ValueError(
                        f"{face.label} jumps at t = {time:.6g}. Let it move in a short time "
                        "instead."
                    )
        met = self._stretches(self._places(times)).min(axis=0) <= _LEAST_GAP
        if shut := [face for face in self._moving if met[face.k] and not self._absorbs[face.k]]:
            raise ValueError(
                f"{shut[0].label} meets the other, and neither absorbs. Stop before they meet."
            )

    def closes_in(self, start: float, end: float) -> bool:
        """Whether two walls come so near that what lies between them falls ever faster."""
        times = np.linspace(start, end, _PARTS + 1)
        return self.moves and bool(self._stretches(self._places(times)).min() <= _NARROW)

    def apart_until(self, start: float, end: float) -> float:
        """The end, or a time shortly before two walls meet."""
        if not self.moves:
            return end
        times = np.linspace(start, end, _PARTS + 1)
        met = np.flatnonzero(self._stretches(self._places(times)).min(axis=1) <= _LEAST_GAP)
        return float(times[max(met[0] - 1, 0)]) if len(met) else end

    def placed(self, field: FTTField, frame: Frame, time: float) -> tuple[FTTField, Frame]:
        """The function that a density on the grid stands for at this time."""
        if not self.moves:
            return field, frame
        moved, axes = self.frame(time), list(field.grid.axes)
        for k in {face.k for face in self._moving}:
            axes[k] = axes[k].mapped(moved.gamma[k, k], moved.shift[k])
        grid = named(Grid.of(axes), given_names(field.grid))
        return FTTField.of(field.own_cores, grid) / moved.volume, moved @ frame @ moved.inverse

    def _carried(self, form: Form, frame: Frame, time: float) -> Form:
        """The form in the grid's coordinates, whose points move."""
        form, terms = in_frame(form, frame), []
        speeds = self._of_faces(self._speeds, np.array([time]), 0 * self._ends)[0]
        for k in {face.k for face in self._moving}:
            (lower, upper), direction = self._ends[k], tuple(np.eye(self._ndim)[k].tolist())
            slope, scale = (speeds[k, 1] - speeds[k, 0]) / (upper - lower), frame.gamma[k, k]
            speed = ex.add(
                ex.const(speeds[k, 0] - slope * lower), ex.mul(ex.const(slope), Node("x", (k,)))
            )
            terms.append((Term((direction,), speed), float(scale > _LEAST_GAP) / scale))
        return form._replace(linear=gathered([*form.linear.items(), *terms]))

    def _data(self, face: _Face, frame: Frame, time: float) -> dict[str, Node]:
        """A wall's entries for the density in the grid's coordinates."""
        volume, steepness = ex.ONE, ex.ONE
        if (chart := self._chart) is not None:
            squares = ex.add(*(ex.mul(slope, slope) for slope in chart.inverse[face.k]))
            volume, steepness = chart.volume, ex.call("sqrt", chart.tidied(squares))
        volume = ex.mul(ex.const(frame.volume), volume)
        steepness = ex.mul(ex.const(1 / frame.gamma[face.k, face.k]), steepness)
        units = {
            "value": volume,
            "slope": ex.mul(volume, ex.power(steepness, ex.MINUS_ONE)),
            "flux": ex.mul(volume, steepness),
            "rate": steepness,
        }
        given = ((name, tree) for name, tree in face.trees.items() if name in units)
        return {
            name: frame.composed(ex.mul(units[name], ex.at_time(tree, time)))
            for name, tree in given
        }

    def applied(self, form: Form, time: float) -> Form:
        """The form with the walls as they are at this time."""
        if not self._faces:
            return form
        frame, found = self.frame(time), []
        form = self._carried(form, frame, time) if self.moves else form
        for face in (face for face in self._faces if face.wall.word != ABSORBING):
            terms = on_face(
                face.terms(form, self._data(face, frame, time), self._ndim), face.place, self._ndim
            )
            found += terms
            if (place := self._resets.get(face[:2])) is not None:
                found += _returning(terms, place)
        return form._replace(faces=tuple(found))
