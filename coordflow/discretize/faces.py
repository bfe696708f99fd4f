"""What an equation does at the faces of a polynomial axis.

Every term's outermost derivative is integrated by parts, and the flux at a face is dropped if the
wall stops it: see `walls.stopped`. That is all that a wall needs which does not absorb. An
absorbing wall holds the solution at zero if the equation diffuses across it. If not, it lets out
what the flow carries there, and lets nothing in.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from coordflow.discretize import indicial
from coordflow.discretize.indicial import Exponents, Kind
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Trace
from coordflow.errors import AmbiguousWall
from coordflow.fields import expressions as ex
from coordflow.fields.elements import Powers
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.polynomial import PolynomialAxis, Sides
from coordflow.fields.resolution import Profile
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING, REFLECTING, SIDES, Flux, stopped
from coordflow.kernels.linalg import Array, finite
from coordflow.ridge.frame import Frame

#: For each axis, whether the solution is held at zero at its lower and its upper face.
Held = tuple[Sides, ...]
#: A coefficient on a face: it takes the terms and ``(m, d)`` points, and ignores the face's axis.
OnFace = Callable[[Form, Array], Array]

# A face is looked at in this many points.
_POINTS = 64
# At a face, a diffusion or a velocity below this share of its size in the box is roundoff.
_NOTHING = 1e-9
#: An exponent that is no limit of a power series is known only this well.
ROUGHLY = 1e-3


@cache
def _places(ndim: int) -> Array:
    shares = np.tile((np.arange(_POINTS) + 0.5) / _POINTS, (ndim, 1))
    return np.random.default_rng(0).permuted(shares, axis=1).T


def within(grid: Grid, frame: Frame) -> Array:
    """The physical points beside which faces are looked at."""
    lower, upper = np.array(grid.bounds).T
    return wrap(frame(lower + _places(grid.ndim) * (upper - lower)), grid)


class Face(NamedTuple):
    """One end of axis k, which is a physical one. `side` is 0 or 1."""

    k: int
    side: int
    axis: PolynomialAxis

    @property
    def wall(self) -> str | None:
        return self.axis.walls[self.side]

    @property
    def inward(self) -> int:
        return 1 - 2 * self.side

    @property
    def width(self) -> float:
        """One over the height of the delta function at the face, as the axis holds it."""
        row = self.axis.at_faces()[self.side]
        return float(1 / (row @ (row / self.axis.weights)))

    @property
    def _distances(self) -> Array:
        return indicial.DISTANCES * 2.0 ** math.floor(math.log2(self.axis.length))

    def _at(self, form: Form, points: Array, distances: Sequence[float] | Array) -> Coefficients:
        moved = np.tile(points, (len(distances), 1))
        place = (self.axis.lower, self.axis.upper)[self.side]
        moved[:, self.k] = place + self.inward * np.repeat(distances, len(points))
        return Coefficients(form, moved)

    def _across(
        self, form: Form, points: Array, distances: Sequence[float] | Array
    ) -> dict[Kind, Array]:
        """``(distances, points)``: the coefficients of the terms that take no other derivatives
        than inward ones.

        A constant may stand on either side of a derivative, so a form spreads a coefficient such as
        ``1 - x`` over several kinds. Values that cancel at the face are taken out of them all.
        """
        sums = self._by_kind(form, points, [0.0, *distances])
        alike: dict[tuple[int, bool], list[Array]] = defaultdict(list)
        for kind, values in sums.items():
            alike[kind.outer + kind.inner, kind.stopped].append(values)
        for group in alike.values():
            there = finite(np.array([values[0] for values in group]))
            cancel = np.abs(there.sum(axis=0)) <= _NOTHING * np.abs(there).sum(axis=0)
            for values, constant in zip(group, there * cancel, strict=True):
                values -= constant
        return {kind: values[1:] for kind, values in sums.items()}

    def _by_kind(self, form: Form, points: Array, distances: Sequence[float]) -> dict[Kind, Array]:
        at = self._at(form, points, distances)
        sums: dict[Kind, Array] = defaultdict(lambda: np.zeros((len(distances), len(points))))
        for term, factor in form.linear.items():
            if scale := math.prod(self.inward * direction[self.k] for direction in term.directions):
                stops = len(term.directions) == 2 or stopped(self.axis.walls, term.flux)[self.side]
                values = at.values(term.weight).reshape(len(distances), -1)
                sums[Kind(len(term.outer), len(term.inner), stops)] += factor * scale * values
        return sums

    def is_even(self, form: Form, ndim: int) -> bool:
        """Whether what crosses the face is the same all along it."""
        weights = (term.weight for term in _crossing(form, self.k).linear)
        return all(set(ex.variables(weight, ndim)) <= {self.k} for weight in weights)

    def high_order(self, form: Form) -> bool:
        """Whether the face is crossed by more than linear terms of up to second order."""
        orders = (len(term.directions) for term in _crossing(form, self.k).linear)
        return _depth(form.nonlinear, self.k) > 1 or max(orders, default=0) > 2

    def diffuses(self, form: Form, points: Array) -> bool:
        """Whether anything but a flow carries the solution across the face."""
        k, across = self.k, _crossing(form, self.k)
        if self.high_order(form):
            return True
        there, inside = self._at(across, points, [0.0]), Coefficients(across, points)
        usual = np.nan_to_num(np.abs(inside.diffusion()[:, k, k])).max()
        return not (np.abs(there.diffusion()[:, k, k]) <= _NOTHING * usual).all()

    def exponents(self, form: Form, points: Array) -> Exponents | None:
        """Those beside each of the points. None if nothing diffuses along the axis."""
        with np.errstate(all="ignore"):
            coefficients = self._across(form, points, self._distances)
            if self.high_order(form) or not any(a + b == 2 for a, b, _ in coefficients):
                return None
            return indicial.exponents(coefficients, self._distances)

    def is_regular(self, form: Form, points: Array) -> bool:
        """Whether the equation diffuses across the face, and has no pole there."""
        with np.errstate(all="ignore"):
            finite = all(np.isfinite(c).all() for c in self._across(form, points, [0.0]).values())
        return self.high_order(form) or (finite and self.diffuses(form, points))

    def layer(self, form: Form, points: Array) -> float:
        """The greatest ratio of the diffusion to the flow into the face, if that is everywhere."""
        at = self._at(_crossing(form, self.k), points, [0.0])
        speed, spreading = -self.inward * at.velocity()[:, self.k], at.spreading()[0][:, self.k]
        return float((spreading / speed).max()) if (speed > 0).all() else math.inf

    def holds(self, form: Form, points: Array) -> bool:
        """Whether an absorbing wall has to hold the solution at zero. A power of the axis does that
        by itself, and a wall that diffusion never reaches has no say.
        """
        if self.wall != ABSORBING or self.axis.powers[self.side]:
            return False
        if self.is_regular(form, points):
            return True
        found = self.exponents(form, points)
        return found is not None and bool(
            ((found.absorbed > 1 - ROUGHLY) & (found.order < 2 - ROUGHLY)).all()
        )

    def _over_power(self, values: Array) -> Array:
        """The limit at the face of a coefficient times the axis's power."""
        shares = self._distances[: len(values), None] / self.axis.length
        values = values * shares ** self.axis.powers[self.side]
        return indicial.limit(values, float(np.nan_to_num(np.abs(values[0])).max()))[0]

    def outflow(self, form: Form, points: Array) -> Array:
        """The flux that the face drops, over the solution without its power; 0 if it points inward.

        The slope of a diffusion that stands under both derivatives is a flow too.
        """
        power, distances = self.axis.powers[self.side], self._distances
        near, total = self._across(form, points, distances), np.zeros(len(points))
        on_face = {} if power else self._across(form, points, [0.0])
        for kind, values in near.items():
            if kind.outer + kind.inner == 1 and kind.stopped:
                total += on_face[kind][0] if on_face else self._over_power(values)
            elif kind.outer + kind.inner == 2:
                order = np.nan_to_num(np.log2(values[:-1] / values[1:])) * (kind.outer == 2)
                total += self._over_power((values / distances[:, None])[:-1] * (order + power))
        return np.maximum(np.nan_to_num(total, posinf=0.0), 0.0)

    def inflow(self, form: Form, points: Array) -> Array:
        """How fast the terms whose flux the face keeps carry the solution in, or 0.

        The slope of a diffusion that stands between its derivatives works against them.
        """
        kept = [
            c
            for kind, c in self._across(form, points, [0.0]).items()
            if kind.outer + kind.inner == 1 and not kind.stopped
        ]
        speed = -sum(kept, np.zeros((1, len(points))))[0]
        if (
            kept
            and (near := self._across(form, points, self._distances).get(Kind(1, 1, True)))
            is not None
        ):
            speed -= self._over_power(near / self._distances[:, None])
        return np.maximum(np.nan_to_num(speed, posinf=0.0), 0.0)

    def greatest(self, speed: OnFace, form: Form, points: Array) -> float:
        """The most of an `outflow` or an `inflow`, or 0 if that is roundoff."""
        at, k = Coefficients(_crossing(form, self.k), points), self.k
        with np.errstate(all="ignore"):
            usual = np.abs(at.velocity()[:, k]) + np.abs(at.diffusion()[:, k, k]) / self.axis.length
            most = float(speed(form, points).max())
        return most * (most > _NOTHING * float(np.nan_to_num(usual).max()))

    def piles(self, form: Form, points: Array) -> float:
        """How fast mass would gather on a face that does not absorb, and that nothing diffuses
        across. None does where the density begins with a power that has an integral.
        """
        found = self.exponents(form, points) if self.wall else None
        if self.axis.powers[self.side] or (found and (found.reflected > ROUGHLY - 1).all()):
            return 0.0
        return self.greatest(self.outflow, form, points)

    def fractional_order(self, form: Form, points: Array) -> float:
        """The power with which a diffusion under both derivatives vanishes at a lumped element, or
        0 if there is none or it is whole.
        """
        under_both = all(not t.inner for t in _crossing(form, self.k).linear)
        found = self.exponents(form, points) if self.axis.lumped[self.side] and under_both else None
        order = 0.0 if found is None else round(float(np.nanmax(np.append(found.order, 0))), 6)
        return order * (abs(order - round(order)) > ROUGHLY)

    def value(self, form: Form, points: Array) -> Array | None:
        """What the wall makes u at these points of the face, if it gives a value."""
        if not form.fixes(self.k, self.side):
            return np.zeros(len(points)) if self.holds(form, points) else None
        at, own = (
            Coefficients(form, points),
            (t for t in form.faces if t[:3] == (*self[:2], Trace.VALUE)),
        )
        parts = {term.trial: at.values(term.weight) for term in own if term.penalty}
        return -parts.get(None, 0.0) / parts[Trace.VALUE]

    def obstacle(self, form: Form, points: Array) -> str | None:
        """Why terms on this face cannot impose its `Wall`, if so."""
        wall = self.axis.conditions[self.side]
        if self.high_order(form):
            return "the equation has a nonlinear diffusion or more than two derivatives across it"
        if self.is_regular(form, points):
            return None
        if self.exponents(form, points) is not None:
            return "the diffusion vanishes there, or a coefficient has a pole"
        if wall and (wall.slope or (wall.value is not None and _depth(form.nonlinear, self.k))):
            return "nothing diffuses across it"
        return None

    def is_ambiguous(self, form: Form, points: Array) -> bool:
        """Whether "reflecting" could mean no flux here as well as a zero slope."""
        either = (term for term in form.linear if term.flux == Flux.EITHER)
        crossing = self.wall == REFLECTING and any(term.directions[0][self.k] for term in either)
        return crossing and self.diffuses(form, points)


def as_node(coefficient: OnFace, form: Form) -> Node:
    """A coefficient on a face as a tree, which does not vary along the face's own axis."""
    return Node("user", (UserFunction(partial(coefficient, form)), 0, None))


def _crossing(form: Form, k: int) -> Form:
    linear = form.linear.items()
    return form._replace(linear={t: f for t, f in linear if any(a[k] for a in t.directions)})


def _depth(node: Node, k: int) -> int:
    """The most derivatives along axis k that act one on the other."""
    below = max((_depth(arg, k) for arg in node.args if isinstance(arg, Node)), default=0)
    return below + (node.op == "along" and bool(node.args[1][k]))


def is_second(node: Node, k: int) -> bool:
    """Whether a derivative is the second, or the fourth, along axis k."""
    return _depth(node, k) % 2 == 0


def faces(grid: Grid) -> Iterator[Face]:
    """Both faces of each polynomial axis that has any."""
    for k in polynomial_axes(grid):
        if isinstance(axis := grid.axes[k], PolynomialAxis) and not axis.periodic:
            yield from (Face(k, side, axis) for side in (0, 1))


def held_at_zero(stages: Sequence[Form] | None, grid: Grid, frame: Frame) -> Held:
    """The absorbing walls that hold the solution at zero: all, if the terms are not known."""
    held = [[False, False] for _ in grid.axes]
    for face in (face for face in faces(grid) if face.wall == ABSORBING):
        held[face.k][face.side] = stages is None or any(
            face.holds(form, within(grid, frame)) for form in stages
        )
    return tuple((lower, upper) for lower, upper in held)


def fractional_orders(form: Form, grid: Grid, frame: Frame) -> list[Powers]:
    """`Face.fractional_order` for each axis."""
    orders = np.zeros((grid.ndim, 2))
    for face in (face for face in faces(grid) if face.axis.lumped[face.side]):
        orders[face.k, face.side] = face.fractional_order(form, within(grid, frame))
    return [(lower, upper) for lower, upper in orders.tolist()]


def is_settled(face: Face, held: bool, stages: Sequence[Form], points: Array) -> bool:
    """Whether a wall needs no terms of its own."""
    if face.wall == ABSORBING or not face.wall:
        return held
    return any(form.fixes(face.k, face.side) or face.diffuses(form, points) for form in stages)


def ambiguity(face: Face, names: Sequence[str]) -> AmbiguousWall:
    name = names[face.k]
    return AmbiguousWall(
        f'"reflecting" is ambiguous at the {SIDES[face.side]} wall of {name}, which the solution '
        f"reaches: a constant times diff(u, {name}) could carry a flux or not. Call the wall "
        '"no-flux" if drift and diffusion cancel there, as for a density, or "neumann" if the '
        "slope of u is zero."
    )


def unsuited(
    form: Form, profiles: Sequence[Profile], frame: Frame, names: Sequence[str], level: float
) -> Iterator[tuple[float, str]]:
    """For each wall at which a solution is above `level` and piles up: its size there, and the
    cause. A wall that it touches, and that is ambiguous, is an error.
    """
    grid = Grid.of([profile.axis for profile in profiles])
    for face in (face for face in faces(grid) if face.wall not in (ABSORBING, None)):
        if (size := profiles[face.k].faces[face.side]) < level:
            continue
        points, place = within(grid, frame), f"the {SIDES[face.side]} wall of {names[face.k]}"
        if face.is_ambiguous(form, points):
            raise ambiguity(face, names)
        if not is_settled(face, False, [form], points) and face.piles(form, points):
            yield (
                size,
                (
                    f"the flow runs into {place}, which reflects, and nothing diffuses across it, "
                    "so the mass piles up on the wall. Make that wall absorbing, or add "
                    "diffusion "
                    "along that axis."
                ),
            )


def odd_order(form: Form, k: int) -> int:
    """An odd order above 1 of a derivative along axis k, or 0. No pair of walls suits that."""
    orders = [sum(bool(a[k]) for a in term.directions) for term in form.linear]
    return max((n for n in (*orders, _depth(form.nonlinear, k)) if n > 1 and n % 2), default=0)
