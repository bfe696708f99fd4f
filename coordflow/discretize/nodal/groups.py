"""The linear terms in a frame's own derivatives, with their coefficients at every node."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Stage
from coordflow.errors import Unsuited
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, node_points
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge.frame import Frame


class Orders(NamedTuple):
    """The axes of the derivatives outside a coefficient and inside it, with repeats."""

    outer: tuple[int, ...] = ()
    inner: tuple[int, ...] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        return self.outer + self.inner


class Sampler:
    """Trees at the nodes of one grid, each evaluated once in each frame.

    The first node of an axis with one of the `seams` lies on both faces. It gets the mean of the
    two sides, as a Fourier series does at a jump.
    """

    def __init__(self, grid: Grid, seams: Sequence[int] = ()) -> None:
        self.grid, self.seams = grid, seams
        self._frames: dict[Frame, Coefficients] = {}

    def __call__(self, node: Node, frame: Frame) -> Array:
        if frame not in self._frames:
            points = (frame.gamma @ node_points(self.grid).T + frame.shift[:, None]).T
            self._frames[frame] = Coefficients(Form({}, {}, ex.ZERO), wrap(points, self.grid))
        return self._frames[frame].values(node)

    def combined(self, shares: dict[tuple[Node, Frame], Array]) -> Array:
        """``(stages, *shape)``: the sum of the trees, each with a factor for each stage. Its axes
        have the length 1 if it is the same at all stages, or at all nodes.
        """
        factors = np.array([*shares.values()]).T
        factors = factors[:1] if (factors == factors[0]).all() else factors
        if all(node == ex.ONE for node, _ in shares):
            return factors.sum(axis=1).reshape(-1, *[1] * self.grid.ndim)
        values = factors @ np.array([self(*key) for key in shares])
        if not np.isfinite(values).all():
            raise Unsuited
        values = values.reshape(-1, *self.grid.shape)
        for k in self.seams:
            lines = values.swapaxes(0, k + 1)
            lines[0] = (lines[0] + lines[-1]) / 2
        return values


def _along_axes(slopes: list[list[float]]) -> Iterator[tuple[tuple[int, ...], float]]:
    """A product of derivatives in any directions, as multiples of products along the axes."""
    for choice in itertools.product(*([(k, s) for k, s in enumerate(row) if s] for row in slopes)):
        size = 1.0
        for _, slope in choice:
            size *= slope
        yield tuple(k for k, _ in choice), size


def expanded(stages: Sequence[Stage]) -> dict[Orders, dict[tuple[Node, Frame], Array]]:
    """For each set of derivatives: its weights, each in a frame and with a factor for each stage.

    A constant weight lies inside the first derivative, so that it joins that flux.
    """
    groups: dict[Orders, dict[tuple[Node, Frame], Array]] = defaultdict(dict)
    turned: dict[Frame, dict[tuple[float, ...], list[float]]] = defaultdict(dict)
    for i, (terms, frame) in enumerate(stages):
        slopes = turned[frame]
        if new := [*{row for term in terms.linear for row in term.directions} - slopes.keys()]:
            slopes.update(zip(new, cleaned_product(np.array(new), frame.inverse.gamma.T).tolist()))
        for term, factor in terms.linear.items():
            plain, cut = term.weight == ex.ONE, len(term.outer)
            for axes, size in _along_axes([slopes[row] for row in term.directions]):
                if plain:
                    axes, cut = tuple(sorted(axes)), 1
                shares = groups[Orders(tuple(sorted(axes[:cut])), tuple(sorted(axes[cut:])))]
                key = term.weight, stages[0].frame if plain else frame
                if key not in shares:
                    shares[key] = np.zeros(len(stages))
                shares[key][i] += factor * size
    return groups
