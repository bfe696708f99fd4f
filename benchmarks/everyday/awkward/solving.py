"""A block's answer: elements that adapt, then a solve of higher degree that must agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from benchmarks.everyday.awkward.answers import AGREEMENT, WORK, Answer
from benchmarks.everyday.awkward.block import Block
from benchmarks.everyday.awkward.system import BlockSystem
from benchmarks.everyday.awkward.trains import carried
from benchmarks.everyday.awkward.weighted import Weighted
from benchmarks.everyday.case import Case
from benchmarks.everyday.discrete import Budget, OverBudget
from benchmarks.everyday.exponential import Unstable
from benchmarks.everyday.reference import NoReference
from benchmarks.everyday.walled import elements
from benchmarks.everyday.walled.reference import beyond, enlarged, first_mesh, mended
from benchmarks.everyday.walled.stepping import states
from coordflow.problems.arrays import Array

# The first number of steps between two saved times, or in a pulse, and its factor for each check.
_STEPS, _MORE_STEPS = 20, 1.5
_MOST_NODES = 30_000
# By dimension, the fewest points of an axis at which values are judged. What is judged may have
# ripples that are finer than the elements.
_JUDGED = {1: 500, 2: 120}
# The moments feel tails that the values do not, so open sides move out by this share of the width.
_PADDING = 0.4


@dataclass(frozen=True, eq=False)
class _Solved:
    block: Block
    mesh: tuple[Weighted, ...]
    values: Array
    absorbed: Array

    @property
    def norm(self) -> float:
        return elements.norm(self.mesh, self.values)

    def at(self, places: Sequence[Array]) -> Array:
        """On the product of each axis's places, in the problem's own coordinates."""
        k, exponent = self.block.main, self.block.exponent
        own = [x**exponent if axis == k else x for axis, x in enumerate(places)]
        values = np.moveaxis(elements.interpolated(self.mesh, self.values, own), k, -1)
        if not self.block.backward:
            values = values * self.mesh[k].weight(own[k]) * exponent * places[k] ** (exponent - 1)
        return np.moveaxis(values, -1, k).ravel()

    def moments(self) -> tuple[Array, Array]:
        masses = elements.volumes(self.mesh) * self.values
        masses, axes = masses / masses.sum(), elements.coordinates(self.mesh)
        axes[self.block.main] = axes[self.block.main] ** (1 / self.block.exponent)
        mean = np.array([np.sum(masses * x) for x in axes])
        return mean, np.array([np.sum(masses * (x - m) ** 2) for x, m in zip(axes, mean)])

    def rule(self, k: int) -> tuple[Array, Array]:
        """Gauss's rule on the judged part of an axis."""
        edges = np.array(self.mesh[k].edges)
        if k == self.block.main:
            edges = np.unique(np.clip(edges ** (1 / self.block.exponent), *self.block.judged))
        count = max(self.mesh[k].degree + 1, _JUDGED[len(self.mesh)] // (len(edges) - 1))
        (unit, weights), halves = legendre.leggauss(count), np.diff(edges) / 2
        points = edges[:-1, None] + np.outer(halves, unit + 1)
        return points.ravel(), np.outer(halves, weights).ravel()


def _compared(fine: _Solved, rough: _Solved, density: bool, moments: bool) -> Answer:
    places, weights = zip(*map(fine.rule, range(len(fine.mesh))))
    points = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, len(places))
    found = Answer(points, reduce(np.multiply.outer, weights).ravel(), fine.at(places))
    errors = [found.error(lambda _: rough.at(places))]
    if density:
        found = replace(found, absorbed=fine.absorbed)
        errors.append(found.absorbed_error(rough.absorbed))
    if moments:
        mean, variance = fine.moments()
        found = replace(found, mean=mean, variance=variance)
        errors.append(found.moment_error(*rough.moments()))
    return replace(found, disagreement=float(np.max(errors)))


def _first_mesh(block: Block, case: Case) -> tuple[Weighted, ...]:
    mesh = [Weighted(axis.edges, axis.degree, axis.periodic) for axis in first_mesh(case)]
    low, *inner, high = mesh[block.main].edges
    # An edge next to a cut would leave a sliver, whose rounding errors swamp the solution.
    kept = [x for x in inner if all(abs(x - cut) > (high - low) / 50 for cut in block.cuts)]
    main = replace(mesh[block.main], edges=(low, *kept, high), powers=block.powers)
    mesh[block.main] = main.cut(list(block.cuts))
    return tuple(mesh)


def _padded(block: Block, mesh: tuple[Weighted, ...]) -> tuple[Weighted, ...]:
    return tuple(
        axis.cut([beyond(axis, side, _PADDING) for side in (0, 1) if pair[side] is None])
        for axis, pair in zip(mesh, block.start.walls)
    )


def solved(
    block: Block, times: tuple[float, ...], tol: float, density: bool, moments: bool = False
) -> Answer:
    """At the last of the times. A `density` starts with unit mass, and has an absorbed mass."""
    case = Case(law=block.law, start=block.start, t_end=times[-1], tol=tol, extent=block.extent)
    budget, level, steps = Budget(WORK), AGREEMENT * tol, _STEPS

    def solve(mesh: tuple[Weighted, ...]) -> _Solved:
        if math.prod(axis.size for axis in mesh) > _MOST_NODES:
            raise OverBudget
        system = BlockSystem(block, case, mesh)
        first = system.start
        if block.train:
            found = [carried(system.matrix, first, block.train, steps, budget)]
        else:
            found = list(states(system, times, level, steps, budget))
        mass = np.sum(elements.volumes(mesh) * system.values(first)) + system.absorbed(first).sum()
        found = np.array(found) / (mass if density else 1)
        absorbed = np.array(list(map(system.absorbed, found)))
        return _Solved(block, mesh, system.values(found[-1]), absorbed)

    try:
        with np.errstate(all="ignore"):
            rough = solve(_first_mesh(block, case))
            while level > 1e-13:
                while (mesh := mended(case, rough, level)) != rough.mesh:
                    rough = solve(mesh)
                if moments and (mesh := _padded(block, mesh)) != rough.mesh:
                    rough = solve(mesh)
                level, steps = level / 10, math.ceil(steps * _MORE_STEPS)
                fine = solve(enlarged(case, mesh))
                found = _compared(fine, rough, density, moments)
                if found.disagreement <= AGREEMENT * tol:
                    return found
                rough = fine
    except (OverBudget, Unstable) as reason:
        raise NoReference(type(reason).__name__) from reason
    raise NoReference("the solves do not converge")
