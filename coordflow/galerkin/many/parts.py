"""What a sweep keeps of each axis, and of all the axes on one side of a bond."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.galerkin.discrete import AxisOperator
from coordflow.galerkin.local import LocalOperator
from coordflow.kernels.cores import times_left, times_mode
from coordflow.kernels.linalg import Array


class Push(NamedTuple):
    """A core of a source, and the norms of the source's parts behind it and ahead of it."""

    core: Array
    behind: Array
    ahead: Array


class Site:
    """One axis, facing the way that the sweep goes. Each list has an entry for each stage."""

    def __init__(
        self, axes: Sequence[AxisOperator], start: Array, pushes: dict[int, Push], vectors: Array
    ) -> None:
        self.axes, self.start, self.pushes = axes, start, pushes
        self.operators = [axis.core for axis in axes]
        #: This axis's core of the basis that the last sweep left, ``(a, m, b)``.
        self.basis = np.empty(0)
        self.use(vectors)

    def use(self, vectors: Array) -> None:
        """Work with these few functions of the axis, ``(n, m)``."""
        self.vectors = vectors
        self._middles: dict[int, Array] = {}

    def turn(self) -> None:
        self.operators = [core.transpose(2, 1, 0) for core in self.operators]
        self.start, self.basis = self.start.transpose(2, 1, 0), self.basis.transpose(2, 1, 0)
        self.pushes = {
            stage: Push(core.transpose(2, 1, 0), ahead, behind)
            for stage, (core, behind, ahead) in self.pushes.items()
        }
        self._middles = {}

    def middle(self, stage: int) -> Array:
        """The operator's core on the functions, ``(R, m, m, R')``."""
        if stage not in self._middles:
            letters = self.vectors.T @ self.axes[stage].matrices @ self.vectors
            joined = np.tensordot(self.operators[stage], letters, (1, 0))
            self._middles[stage] = joined.transpose(0, 2, 3, 1)
        return self._middles[stage]


class Side(NamedTuple):
    """Everything on one side of a bond, projected on a basis of `a` functions."""

    #: ``(R, a, a)`` for each stage.
    operators: list[Array]
    #: ``(a, r)``
    start: Array
    #: ``(a, s)`` for each stage that has a source.
    pushes: dict[int, Array]

    @classmethod
    def outermost(cls, site: Site) -> Side:
        one = np.ones((1, 1))
        return cls([one[None]] * len(site.axes), one, dict.fromkeys(site.pushes, one))

    def joined(self, site: Site) -> tuple[Array, dict[int, Array]]:
        """The start and the sources over this side and the site's functions: ``(a·m, ...)``."""

        def over(matrix: Array, core: Array) -> Array:
            return times_left(matrix, times_mode(site.vectors.T, core)).reshape(-1, core.shape[2])

        pushes = {s: over(matrix, site.pushes[s].core) for s, matrix in self.pushes.items()}
        return over(self.start, site.start), pushes

    def over(self, site: Site, basis: Array) -> Side:
        """The side one axis further, for a `basis` ``(a·m, a')`` of this side and that axis."""
        (start, pushes), a, new = self.joined(site), len(self.start), basis.shape[1]
        operators = []
        for stage, operator in enumerate(self.operators):
            part = opened(operator, site.middle(stage), basis.reshape(a, -1, new))
            part = basis.T @ part.reshape(len(basis), -1)
            operators.append(part.reshape(new, -1, new).transpose(1, 0, 2))
        return Side(operators, basis.T @ start, {s: basis.T @ p for s, p in pushes.items()})


def opened(left: Array, middle: Array, core: Array) -> Array:
    """An operator applied to a core, short of its right side: ``(a·m, R', b)``."""
    (a, m, b), rank = core.shape, len(left)
    part = left.transpose(1, 0, 2).reshape(-1, a) @ core.reshape(a, -1)
    part = middle.transpose(1, 3, 0, 2).reshape(-1, rank * m) @ part.reshape(a, rank * m, b)
    return part.reshape(a * m, -1, b)


def by_letter(left: Array, core: Array, right: Array, state: Array) -> Array:
    """What each letter of the operator's `core` acts on, for a state: ``(letters, m, a·b)``."""
    (a, m, b), (rank, letters, ahead) = state.shape, core.shape
    part = (left.reshape(-1, a) @ state.reshape(a, -1)).reshape(rank, -1)
    part = (core.reshape(rank, -1).T @ part).reshape(letters, ahead, a, m, b)
    part = part.transpose(0, 3, 2, 1, 4).reshape(-1, ahead * b)
    return (part @ right.transpose(0, 2, 1).reshape(-1, b)).reshape(letters, m, -1)


class Stagewise:
    """The local operator of each stage, less `shift` times the identity."""

    def __init__(self, left: Side, site: Site, right: Side, shift: float) -> None:
        pairs = enumerate(zip(left.operators, right.operators, strict=True))
        self._each = [LocalOperator(a[None], site.middle(s), b[None]) for s, (a, b) in pairs]
        first, self.shift, self.stages = self._each[0], shift, len(self._each)
        self.shape, self.size, self.cost = first.shape, first.size, first.cost

    def dense(self, stage: int = 0) -> Array:
        return self._each[stage].dense() - self.shift * np.eye(self.size)

    def at(self, stages: int | slice) -> Callable[[Array], Array]:
        """The product at one stage, or with one row for each of several."""
        if isinstance(stages, int):
            product = self._each[stages].at(0)
            return lambda c: product(c) - self.shift * c
        products = [self.at(stage) for stage in range(self.stages)[stages]]
        return lambda rows: np.array([f(row) for f, row in zip(products, rows, strict=True)])

    def mean_field(self, core: Array) -> list[Array]:
        return self._each[-1].mean_field(core)
