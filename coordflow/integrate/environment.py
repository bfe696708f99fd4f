"""What a sweep keeps of each axis, and of all the axes on one side of a bond."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.discretize.weak import AxisOperator
from coordflow.integrate.local import LocalOperator
from coordflow.integrate.pairs import Pairs, in_pairs
from coordflow.kernels.cores import times_left, times_mode
from coordflow.kernels.linalg import Array, length, narrowed, unfolded

# A solve takes enough products to pay for sorting the terms once each has so many operations.
_WORTH_SORTING = 5e6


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
        self.basis: Array = np.empty(0)
        #: How many of the directions that it passes on the path needs. The others are offers.
        self.needed = 0
        self.use(vectors)

    @property
    def watched(self) -> list[int]:
        """The stages at which the slope is searched for new directions."""
        return sorted({len(self.axes) // 2, len(self.axes) - 1})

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
            core = letters.reshape(len(letters), -1).T @ self.operators[stage]
            self._middles[stage] = core.reshape(len(core), *letters.shape[1:], -1)
        return self._middles[stage]

    def effects(self, stage: int, state: Array) -> Array:
        """What the letters do to a state: their means in a column, and a root of the covariance."""
        root = self.vectors @ narrowed(unfolded(state, 1)) / (length(state) or 1.0)
        images = (self.axes[stage].matrices @ root).reshape(-1, root.size)
        means = images @ root.ravel()
        return np.column_stack([means, narrowed(images - np.outer(means, root))])


class Side(NamedTuple):
    """Everything on one side of a bond, projected on a basis of `a` functions."""

    #: ``(R, a, a)`` for each stage.
    operators: list[Array]
    #: ``(a, r)``
    start: Array
    #: ``(a, s)`` for each stage that has a source.
    pushes: dict[int, Array]
    #: For each watched stage, `Site.effects` of the operator's R parts, as if the axes were
    #: independent. They are not projected, so they tell of what the basis does not hold yet.
    effects: dict[int, Array]

    @classmethod
    def outermost(cls, site: Site) -> Side:
        one = np.ones((1, 1))
        pushes, effects = dict.fromkeys(site.pushes, one), dict.fromkeys(site.watched, one)
        return cls([one[None]] * len(site.axes), one, pushes, effects)

    def joined(self, site: Site) -> tuple[Array, dict[int, Array]]:
        """The start and the sources over this side and the site's functions: ``(a·m, ...)``."""

        def over(matrix: Array, core: Array) -> Array:
            return times_left(matrix, times_mode(site.vectors.T, core)).reshape(-1, core.shape[2])

        pushes = {s: over(matrix, site.pushes[s].core) for s, matrix in self.pushes.items()}
        return over(self.start, site.start), pushes

    def over(self, site: Site, basis: Array, state: Array) -> Side:
        """The side one axis further, for a `basis` ``(a·m, a')`` of this side and that axis, and
        for the solution's core `state` there.
        """
        (start, pushes), (a, m), new = self.joined(site), state.shape[:2], basis.shape[1]
        operators, effects = [], {}
        for stage, operator in enumerate(self.operators):
            part = operator.transpose(1, 0, 2).reshape(-1, a) @ basis.reshape(a, -1)
            second = site.middle(stage).transpose(1, 3, 0, 2).reshape(-1, len(operator) * m)
            part = basis.T @ (second @ part.reshape(a, -1, new)).reshape(a * m, -1)
            operators.append(part.reshape(new, -1, new).transpose(1, 0, 2))
        for stage, known in self.effects.items():
            core = times_left(known.T, site.effects(stage, state).T @ site.operators[stage])
            columns = core.reshape(-1, core.shape[2]).T
            effects[stage] = np.column_stack([columns[:, 0], narrowed(columns[:, 1:])])
        pushes = {stage: basis.T @ push for stage, push in pushes.items()}
        return Side(operators, basis.T @ start, pushes, effects)


def _cheaper(operator: LocalOperator, slight: float) -> Pairs | None:
    if operator.cost < _WORTH_SORTING:
        return None
    pairs = in_pairs(operator.left[0], operator.middle, operator.right[0], slight)
    return pairs if pairs and pairs.cost < operator.cost else None


class Stagewise:
    """The local operator of each stage, plus the rate `shift`. Products at several stages may be in
    `single` precision, and all may leave out terms whose rate is `slight`.
    """

    def __init__(
        self, left: Side, site: Site, right: Side, single: bool, slight: float, shift: float
    ) -> None:
        pairs = enumerate(zip(left.operators, right.operators, strict=True))
        self._each = [LocalOperator(a[None], site.middle(s), b[None]) for s, (a, b) in pairs]
        first, self.stages = self._each[0], len(self._each)
        # Of several stages, the one at the step's start takes too few products to be sorted.
        self._pairs: list[Pairs | None] = [None] * (self.stages > 1)
        self._pairs += [_cheaper(each, slight) for each in self._each[len(self._pairs) :]]
        self.shape, self.size, self._shift = first.shape, first.size, shift
        self.cost, self.single = (self._pairs[-1] or first).cost, single
        #: The operations spent on products so far.
        self.work = 0.0

    def dense(self, stage: int = 0) -> Array:
        matrix = self._each[stage].dense().copy()
        matrix.flat[:: self.size + 1] += self._shift
        return matrix

    def _counted(self, stage: int, single: bool) -> Callable[[Array], Array]:
        pairs = self._pairs[stage]
        product = pairs.product(single) if pairs else self._each[stage].at(0, single)

        def counted(core: Array) -> Array:
            self.work += self.cost
            return product(core) + self._shift * core if self._shift else product(core)

        return counted

    def at(self, stages: int | slice, single: bool = False) -> Callable[[Array], Array]:
        """The product at one stage, or with one row for each of several."""
        if isinstance(stages, int):
            return self._counted(stages, single)
        each = [self._counted(stage, self.single) for stage in range(self.stages)[stages]]
        return lambda rows: np.array(
            [product(row) for product, row in zip(each, rows, strict=True)]
        )

    def mean_field(self, core: Array) -> list[Array]:
        return self._each[-1].mean_field(core)
