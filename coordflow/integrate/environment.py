"""What a sweep keeps of each axis, and of all the axes on one side of a bond.

Shapes: an axis has n nodes and uses m functions; a and b are the sizes of the bases beside it; R is
a rank of the operator, which has L factors on the axis. An index S runs over the stages of a step,
and has length 1 where they all agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coordflow.kernels.cores import Cores, times_left, times_mode
from coordflow.kernels.linalg import Array, length, narrowed, unfolded
from coordflow.kernels.rounding import schmidt


def stacked(arrays: Sequence[Array]) -> Array:
    """One array for each stage, padded with zeros, along a new first index."""
    if all(array is arrays[0] for array in arrays):
        return arrays[0][None]
    result = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for place, array in zip(result, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return result


def at_stage(array: Array, stage: int) -> Array:
    return np.asarray(array[stage % len(array)])


class Source(NamedTuple):
    """A core ``(S, s, n, s')`` of a source, and the norms of its parts behind it and ahead."""

    core: Array
    behind: Array
    ahead: Array


def sources_of(cores: Cores) -> list[Source]:
    """For a sweep, the cores of a source whose first bond counts the stages."""
    form = schmidt([np.eye(len(cores[0]))[None], *cores])
    head, first, *rest = form.right
    behind = [np.ones(1), *(values / len(cores[0]) ** 0.5 for values in form.values[1:])]
    own = [times_left(head[0], first)[:, None], *(core[None] for core in rest)]
    return [Source(core, norms, np.ones(core.shape[3])) for core, norms in zip(own, behind)]


class Site:
    """Axis k, facing the way that the sweep goes.

    The operator is the `core` ``(S, R, L, R')`` over the `factors` ``(S, L, n, n)``. The cores of a
    step's `start` and of a `source` are projected on the bases along with it. If walls hold the
    solution at zero, all functions lie in a smaller `space`.
    """

    def __init__(
        self,
        k: int,
        factors: Array,
        core: Array,
        start: Array | None,
        source: Source | None,
        space: Array | None = None,
    ) -> None:
        self.k, self.factors, self.operator = k, factors, core
        self.start, self.source, self.space = start, source, space
        #: This axis's core of the basis that the last pass left, ``(a, m, b)``.
        self.basis: Array = np.empty(0)
        #: How many of the directions that it hands on were needed. The others were only offered.
        self.needed = 0
        self.use(None)

    def use(self, functions: Array | None) -> None:
        """Work with these few orthonormal functions ``(n, m)``, or with None at all the nodes."""
        self._nodal = functions is None
        self.functions = np.eye(self.factors.shape[2]) if functions is None else functions
        vars(self).pop("middle", None)

    @property
    def whole(self) -> bool:
        return (
            self.functions.shape[1]
            >= (self.functions if self.space is None else self.space.T).shape[0]
        )

    @cached_property
    def middle(self) -> Array:
        """The operator's core on the functions, ``(S, R, m, m, R')``."""
        factors = self.factors if self._nodal else self.functions.T @ self.factors @ self.functions
        rows = factors.reshape(*factors.shape[:2], -1).transpose(0, 2, 1)
        core = rows[:, None] @ self.operator
        return core.reshape(*core.shape[:2], *factors.shape[2:], -1)

    def turn(self) -> None:
        self.operator, self.basis = self.operator.swapaxes(1, 3), self.basis.swapaxes(0, 2)
        if self.start is not None:
            self.start = self.start.swapaxes(0, 2)
        if self.source is not None:
            core, behind, ahead = self.source
            self.source = Source(core.swapaxes(1, 3), ahead, behind)
        if "middle" in vars(self):
            self.middle = self.middle.swapaxes(1, 4)

    def profile(self, state: Array) -> Array:
        """Columns ``(n, c)`` of unit norm that share it among the nodes as a core does."""
        return self.functions @ narrowed(unfolded(state, 1)) / (length(state) or 1.0)


class Environment(NamedTuple):
    """Everything on one side of a bond, projected on a basis of a functions."""

    #: The axes on that side, the outermost first.
    axes: tuple[int, ...]
    #: ``(S, R, a, a)``, ``(a, r)`` and ``(S, a, s)``.
    operator: Array
    start: Array
    source: Array
    #: For some stages, ``(R, 1 + c)``: the means of the operator's R parts, and a root of their
    #: covariance, as if the axes were independent. They are not projected, so they tell of what the
    #: basis does not hold yet.
    effects: dict[int, Array]
    #: The basis at all the nodes of the side, ``(nodes, a)``, if nonlinear terms need that.
    values: Array | None

    @classmethod
    def empty(cls, stages: Sequence[int] = (0,), values: bool = False) -> Environment:
        one = np.ones((1, 1))
        effects = dict.fromkeys(stages, one)
        return cls((), one[None, None], one, one[None], effects, one if values else None)

    def start_over(self, site: Site) -> Array:
        """The start over this side and the site's functions, ``(a·m, r')``."""
        assert site.start is not None
        core = times_left(self.start, times_mode(site.functions.T, site.start))
        return core.reshape(-1, core.shape[2])

    def source_over(self, site: Site) -> Array:
        """The same for the source, ``(S, a·m, s')``."""
        assert site.source is not None
        core = site.functions.T @ site.source.core
        rows = self.source @ core.reshape(*core.shape[:2], -1)
        return rows.reshape(len(rows), -1, core.shape[3])

    def images(self, site: Site, basis: Array) -> Array:
        """``(S, a·m, R', a')``: the operator up to the next bond, times a basis ``(a·m, a')``."""
        (stages, rank, a, _), middle, new = self.operator.shape, site.middle, basis.shape[1]
        part = self.operator.swapaxes(1, 2).reshape(-1, a) @ basis.reshape(a, -1)
        second = middle.transpose(0, 2, 4, 1, 3).reshape(len(middle), 1, -1, rank * middle.shape[2])
        part = second @ part.reshape(stages, a, -1, new)
        return part.reshape(len(part), len(basis), -1, new)

    def over(self, site: Site, basis: Array, state: Array) -> Environment:
        """The side one axis further, for this basis and the solution's core `state` there."""
        images, new = self.images(site, basis), basis.shape[1]
        operator = basis.T @ images.reshape(*images.shape[:2], -1)
        profile, values = site.profile(state), self.values
        effects: dict[int, Array] = {}
        for stage, known in self.effects.items():
            if not effects or len(site.factors) > 1:
                acted = (at_stage(site.factors, stage) @ profile).reshape(-1, profile.size)
                means = acted @ profile.ravel()
                own = np.column_stack([means, narrowed(acted - np.outer(means, profile))])
            core = times_left(known.T, own.T @ at_stage(site.operator, stage))
            columns = core.reshape(-1, core.shape[2]).T
            effects[stage] = np.column_stack([columns[:, 0], narrowed(columns[:, 1:])])
        if values is not None:
            core = site.functions @ basis.reshape(values.shape[1], -1, new)
            values = times_left(values, core).reshape(-1, new)
        return Environment(
            (*self.axes, site.k),
            operator.reshape(len(operator), new, -1, new).swapaxes(1, 2),
            self.start if site.start is None else basis.T @ self.start_over(site),
            self.source if site.source is None else basis.T @ self.source_over(site),
            effects,
            values,
        )


class Place(NamedTuple):
    """A site between its two environments: all that a local problem is made of."""

    left: Environment
    site: Site
    right: Environment

    def source(self) -> Array | None:
        """The source of the local problem, ``(S, a·m·b)``."""
        if self.site.source is None:
            return None
        rows = self.left.source_over(self.site) @ self.right.source.swapaxes(1, 2)
        return rows.reshape(len(rows), -1)

    def mean_field(self, stage: int) -> Array:
        """The weights of the axis's factors, once the operator is averaged over the other axes."""
        before, after = (side.effects[stage][:, 0] for side in (self.left, self.right))
        return np.asarray(before @ (at_stage(self.site.operator, stage) @ after))
