"""References between walls: elements that adapt, then a solve of higher degree that must agree."""

import json
import math
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.everyday.case import Case
from benchmarks.everyday.discrete import Budget, OverBudget
from benchmarks.everyday.exponential import Unstable
from benchmarks.everyday.reference import AGREEMENT, WORK, NoReference, cache_path
from benchmarks.everyday.walled.elements import (
    Elements,
    Mesh,
    coordinates,
    interpolated,
    norm,
    volumes,
)
from benchmarks.everyday.walled.stepping import states
from benchmarks.everyday.walled.system import System
from coordflow.problems.arrays import Array, Function

#: Once the walls have taken all but this share of the start's norm, errors are relative to that.
REMNANT = 1e-6
# By dimension: the first degree, and the first number of steps between two saved times.
_DEGREE, _STEPS = {1: 12, 2: 10, 3: 8}, {1: 100, 2: 24, 3: 1}
_MOST_NODES = {1: 5_000, 2: 30_000, 3: 150_000}
# What the second solve adds to the degree and to an open side, and its factor on the steps.
_HIGHER, _WIDER, _MORE_STEPS = 2, 0.05, 1.5
# An element at a wall is cut this share of its length from the wall, where layers and corners are.
_GRADING = 0.3
# An element's highest polynomials may be this many times the error that is wanted.
_TAIL = 2
# An open side that the solution reaches moves out by this share of the width.
_GROWTH = 0.3


@dataclass(frozen=True, eq=False)
class WalledReference:
    """The solution at ``t_end``, and the mass that has left by each saved time."""

    mesh: Mesh
    values: Array
    #: (times, d, 2)
    absorbed: Array
    #: What errors are relative to: the solution's norm, and the start's mass or all that has left.
    norm: float
    mass: float
    #: The larger of the two relative differences from the coarser solve.
    disagreement: float = math.nan

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def error(self, state: Function) -> float:
        """The relative L² error of a function of (m, d) points."""
        points = np.stack(np.broadcast_arrays(*coordinates(self.mesh)), axis=-1)
        values = state(points.reshape(-1, len(self.mesh))).reshape(self.shape)
        return norm(self.mesh, values - self.values) / self.norm

    def absorbed_error(self, absorbed: Array) -> float:
        """The largest error at any face and time."""
        if np.shape(absorbed) != self.absorbed.shape:
            return math.inf
        return float(abs(absorbed - self.absorbed).max() / self.mass)


def _solve(case: Case, mesh: Mesh, level: float, steps: int, budget: Budget) -> WalledReference:
    if math.prod(axis.size for axis in mesh) > _MOST_NODES[case.ndim]:
        raise OverBudget
    system = System(case, mesh)
    found = list(states(system, (*case.save_at, case.t_end), level, steps, budget))
    first, final = system.values(system.start), system.values(found[-1])
    absorbed = np.array([system.absorbed(state) for state in found])
    mass = np.sum(volumes(mesh) * first) + system.absorbed(system.start).sum()
    size = max(norm(mesh, final), REMNANT * norm(mesh, first))
    return WalledReference(mesh, final, absorbed, size, float(max(mass, absorbed[-1].sum())))


def beyond(axis: Elements, side: int, share: float) -> float:
    return axis.edges[-side] + (2 * side - 1) * share * (axis.edges[-1] - axis.edges[0])


def _near_wall(axis: Elements, side: int) -> float:
    wall, other = axis.edges[::-1][:2] if side else axis.edges[:2]
    return wall + _GRADING * (other - wall)


def mended(case: Case, found: WalledReference, level: float) -> Mesh:
    """With the unresolved elements cut in two, and the open sides that are reached moved out."""
    weighted, mesh = found.values * np.sqrt(volumes(found.mesh)) / found.norm, []
    for k, (axis, pair) in enumerate(zip(found.mesh, case.start.walls)):
        values = np.moveaxis(weighted, k, 0).reshape(axis.size, -1) / np.sqrt(axis.weights)[:, None]
        cuts, moves = np.convolve(axis.edges, [0.5, 0.5], "valid"), []
        root_width = math.sqrt(axis.edges[-1] - axis.edges[0])
        tails = axis.tails(values) / _TAIL
        for side, wall in enumerate(pair):
            # Ripples from an element that is too coarse reach the faces too.
            reached = np.linalg.norm(values[-side]) * root_width > max(level, tails.max())
            if wall is not None:
                cuts[-side] = _near_wall(axis, side)
            elif reached and not axis.periodic:
                moves.append(beyond(axis, side, _GROWTH))
        mesh.append(axis.cut([*cuts[tails > max(level, tails.max() / 30)], *moves]))
    return tuple(mesh)


def enlarged(case: Case, mesh: Mesh) -> Mesh:
    finer = []
    for axis, pair in zip(mesh, case.start.walls):
        edges = list(axis.edges)
        for side, wall in enumerate(pair):
            if wall is None and not axis.periodic:
                edges[-side] = beyond(axis, side, _WIDER)
        finer.append(replace(axis, edges=tuple(edges), degree=axis.degree + _HIGHER))
    return tuple(finer)


def _graded(case: Case, mesh: Mesh) -> Mesh:
    return tuple(
        axis.cut([_near_wall(axis, side) for side in (0, 1) if pair[side] == "absorbing"])
        for axis, pair in zip(mesh, case.start.walls)
    )


def first_mesh(case: Case) -> Mesh:
    mesh = []
    for bounds, pair, periodic in zip(case.extent, case.start.walls, case.start.periodic):
        edges = np.linspace(*bounds, 3 + pair.count(None))
        mesh.append(Elements(tuple(edges.tolist()), _DEGREE[case.ndim], periodic))
    return tuple(mesh)


def compute(case: Case, work: float = WORK) -> WalledReference:
    """Solve twice, at ever higher degrees until the results agree."""
    budget, level, steps = Budget(work), case.tol, _STEPS[case.ndim]
    try:
        with np.errstate(all="ignore"):
            rough = _solve(case, first_mesh(case), level, steps, budget)
            while level > 1e-12:
                while (mesh := mended(case, rough, case.tol)) != rough.mesh:
                    rough = _solve(case, mesh, level, steps, budget)
                level, steps = level / 10, math.ceil(steps * _MORE_STEPS)
                fine = _solve(case, enlarged(case, mesh), level, steps, budget)
                difference = (
                    interpolated(mesh, rough.values, [axis.nodes for axis in fine.mesh])
                    - fine.values
                )
                inside = norm(fine.mesh, difference) / fine.norm
                left = fine.absorbed_error(rough.absorbed)
                if max(inside, left) <= AGREEMENT * case.tol:
                    return replace(fine, disagreement=max(inside, left))
                # Near a corner of two absorbing walls, the chance to leave by either one jumps.
                corners = inside <= AGREEMENT * case.tol
                rough = _solve(case, _graded(case, mesh), level, steps, budget) if corners else fine
    except (OverBudget, Unstable) as reason:
        raise NoReference(f"seed {case.seed}: {type(reason).__name__}") from reason
    raise NoReference(f"seed {case.seed}: the solves do not converge")


def _store(case: Case, path: Path) -> None:
    try:
        facts = asdict(compute(case))
        arrays = {name: facts.pop(name) for name in ("values", "absorbed")}
    except NoReference as reason:
        facts, arrays = {"failure": str(reason)}, {}
    path.parent.mkdir(parents=True, exist_ok=True)
    # Another process may be reading the same folder.
    partial = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, facts=json.dumps(facts), **arrays)
    partial.replace(path)


def walled_reference(case: Case) -> WalledReference:
    """The case's reference, which is computed only once. A `NoReference` is remembered too."""
    if not (path := cache_path(case)).exists():
        _store(case, path)
    with np.load(path) as file:
        arrays = dict(file)
    facts = json.loads(str(arrays.pop("facts")))
    if "failure" in facts:
        raise NoReference(facts["failure"])
    mesh = tuple(Elements(**axis | {"edges": tuple(axis["edges"])}) for axis in facts.pop("mesh"))
    return WalledReference(mesh, **arrays, **facts)
