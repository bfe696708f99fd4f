"""The elements and the powers that an axis needs for an equation's jumps and singular walls."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coordflow.discretize import faces
from coordflow.discretize.faces import ROUGHLY, Face
from coordflow.discretize.indicial import SAME
from coordflow.equations.form import Form, Trace
from coordflow.fields import breaks
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import FEWEST, PolynomialAxis
from coordflow.fields.walls import ABSORBING, NEUMANN
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

# Plain polynomials follow a higher power than this to roundoff with a few dozen nodes.
_HIGH = 4
# An exponent that varies along a wall may pass -1 in a corner of the box. The axis stays above
# this.
_LOWEST = -0.9
# Each element towards a singular wall is this share of the last: near the best ratio, (√2 - 1)².
_RATIO = 0.2
# The nodes of that last element. More would lie where the tables hold nothing of the diffusion.
_LUMPED = 6
# Tables hold a coefficient to this share of its largest value, and the diffusion at the last
# element must be good to tol. That element is also no shorter than the second share of the axis.
_TABLES, _SHORTEST = 1e-14, 1e-7
# A jump in a corner leaves an error of the last element's width over the square of its nodes.
_AT_CORNER = _LUMPED**2
# The bases of a sweep mix that element's rates with all others, so a shorter one costs their
# digits.
_IN_SWEEPS = 2e-3


def _singularity(
    face: Face, stages: Sequence[Form], points: Array, tol: float, steady: bool
) -> tuple[float, float]:
    """The power for a wall, and the share of the axis that its element may have."""
    found = [each for form in stages if (each := face.exponents(form, points)) is not None]
    if not found or face.wall is None:
        return 0.0, 1.0
    order, reflected, absorbed, smooth = map(np.concatenate, zip(*found, strict=True))
    fixed = stages[0].fixes(face.k, face.side)
    exponents = absorbed if fixed or face.wall == ABSORBING else reflected
    known = np.isfinite(exponents)
    if not known.any():
        return 0.0, 1.0
    order, least, most = order[known].max(), exponents[known].min(), exponents[known].max()
    # Diffusion never reaches a wall of this order, so only a density gathers there.
    distant = order > 2 - ROUGHLY
    if least > _HIGH or (distant and not any(len(t.outer) == 2 for t in stages[0].linear)):
        return 0.0, 1.0
    varies = most - least > SAME
    least = max(least, _LOWEST) if varies and most > -1 else least
    power = least - max(math.floor(least), 0)
    whole = abs(least - round(least)) < (SAME if smooth.all() else ROUGHLY)
    regular = face.is_regular(stages[0], points)
    if whole or regular or least < -1 or face.wall == NEUMANN:
        power = 0.0
    # A source adds a power series of its own, or a logarithm where it meets an exponent.
    forced = any(t.sources for t in stages) and (power or (face.wall == ABSORBING and not regular))
    # So does a value that the wall gives.
    forced = forced or (fixed and not (regular or whole))
    if smooth.all() and not (varies or forced or (distant and not steady)):
        return power, 1.0
    # What the element misses falls with the time in which diffusion crosses it, and with its mass.
    by_time = 0.0 if distant else (tol / 10 if forced else tol ** (2 / 3)) ** (1 / (2 - order))
    by_mass = tol ** (1 / (least + 0.5)) if least > 0 else 0.0
    return power, max(by_time, by_mass, _SHORTEST, (_TABLES / tol) ** (1 / max(order, 1)))


def _corner(face: Face, grid: Grid, stages: Sequence[Form], points: Array, tol: float) -> float:
    """The share of the axis that the element at a face may have, if that face meets another at
    which the solution has another value.
    """
    jump, size = 0.0, 0.0
    for other, form in itertools.product(faces.faces(grid), stages):
        if other.k != face.k and (form.fixes(*face[:2]) or form.fixes(*other[:2])):
            edge = points.copy()
            edge[:, [face.k, other.k]] = (
                grid.bounds[face.k][face.side],
                grid.bounds[other.k][other.side],
            )
            with np.errstate(all="ignore"):
                one, two, usual = (
                    face.value(form, edge),
                    other.value(form, edge),
                    face.value(form, points),
                )
                if not (one is None or two is None or usual is None):
                    jump = max(jump, np.nan_to_num(np.abs(one - two)).max())
                    size = max(size, np.nan_to_num(np.abs([one, two, usual])).max())
    return _AT_CORNER * tol * size / jump if jump else 1.0


def _layer(face: Face, stages: Sequence[Form], points: Array, tol: float) -> float:
    """How far from a wall the layer reaches in which diffusion meets a flow that runs into it."""
    if face.wall is None or not face.is_regular(stages[0], points):
        return math.inf
    return math.log(1 / tol) * min(face.layer(form, points) for form in stages)


def _graded(axis: PolynomialAxis, side: int, share: float, tol: float) -> PolynomialAxis:
    """The axis with ever shorter elements towards a face, down to this share of its length."""
    end, lumped = (axis.lower, axis.upper)[side], list(axis.lumped)
    if share >= _RATIO**2 or not lumped[side]:
        lumped[side] = share * (share < _RATIO**2)
    if lumped[side] and not axis.lumped[side]:
        levels = np.arange(1, math.ceil(math.log(share, _RATIO)) + 1)
        # A root converges on each element by this factor a node.
        gain = (1 + _RATIO**0.5) / (1 - _RATIO**0.5)
        places = end + (1 - 2 * side) * axis.length * _RATIO**levels
        axis = breaks.cut(axis, places.tolist(), math.ceil(-math.log(tol, gain) / 2) + FEWEST)
        counts = list(axis.counts)
        counts[-side] = _LUMPED
        axis = replace(axis, counts=tuple(counts))
    return replace(axis, lumped=(float(lumped[0]), float(lumped[1])))


def at_walls(
    grid: Grid, frame: Frame, stages: Sequence[Form], tol: float, steady: bool = False
) -> Grid:
    """The grid with the powers with which the solution begins at its walls. Where more than a
    power series follows, where the power varies, and where values clash in a corner, the elements
    shrink towards the wall. A thin boundary layer gets an element of its own.
    """
    axes, points = list(grid.axes), faces.within(grid, frame)
    for face in faces.faces(grid):
        (power, share), axis = _singularity(face, stages, points, tol, steady), axes[face.k]
        assert isinstance(axis, PolynomialAxis)
        whole = steady and grid.ndim == 2
        corner = max(_corner(face, grid, stages, points, tol), _SHORTEST if whole else _IN_SWEEPS)
        share = min(share, corner)
        powers = list(axis.powers)
        powers[face.side] = (
            float(power) if abs(power - powers[face.side]) > SAME else powers[face.side]
        )
        axis = _graded(replace(axis, powers=(powers[0], powers[1])), face.side, share, tol)
        reach, own = _layer(face, stages, points, tol), np.diff(axis.edges)[-face.side]
        thin = _SHORTEST * axis.length < reach < breaks.NARROW * own
        end = axis.edges[-face.side] + face.inward * reach
        axes[face.k] = breaks.cut(axis, [end]) if thin else axis
    return Grid.of(axes)


def physical_box(grid: Grid, frame: Frame) -> list[tuple[float, float]]:
    """The intervals of the physical axes that a box covers."""
    lower, upper = np.array(grid.bounds).T
    middle, reach = frame((lower + upper) / 2), np.abs(frame.gamma) @ (upper - lower) / 2
    ends = zip(grid.axes, (middle - reach).tolist(), (middle + reach).tolist(), strict=True)
    return [(a.lower, a.upper) if a.periodic else (low, high) for a, low, high in ends]


def _edges(form: Form, grid: Grid, box: breaks.Box, tol: float) -> dict[int, set[float]]:
    found = breaks.around_features({term.weight for term in form.linear}, box)
    nodes = {*form.coefficients, *(term.weight for term in form.faces)}
    for term in (term for term in form.faces if Trace.RESET in (term.test, term.trial)):
        found[term.k].add(term.place)
    switching = {k for node in nodes for k in breaks.switches(node, grid.ndim)}
    for k, axis in enumerate(grid.axes):
        if k in switching or axis.periodic:
            found[k] |= breaks.places(nodes, k, box, axis.periodic, tol)
    return found


def edges(
    grid: Grid, frames: Sequence[Frame], stages: Sequence[Form], tol: float
) -> dict[int, set[float]]:
    """For each physical axis with any: where elements have to end in the boxes of these frames, at
    a jump or a kink of a coefficient, or beside a narrow feature. What moves does not count.
    """
    corners = np.array([physical_box(grid, frame) for frame in frames])
    box = np.column_stack([corners[..., 0].min(axis=0), corners[..., 1].max(axis=0)]).tolist()
    distinct = {frozenset([*form.coefficients, *form.faces]): form for form in stages}.values()
    first, *others = (_edges(form, grid, box, tol) for form in distinct)
    common = {k: places.intersection(*(each[k] for each in others)) for k, places in first.items()}
    return {k: places for k, places in common.items() if places}


def cut(grid: Grid, places: Mapping[int, set[float]]) -> Grid:
    """A grid with elements that end at the `places`. Those axes are physical ones."""
    return Grid.of([breaks.cut(axis, places.get(k, ())) for k, axis in enumerate(grid.axes)])
