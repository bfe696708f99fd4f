"""The interface of a change of coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array


class Map(ABC):
    """A smooth, one-to-one map from a grid's coordinates y to physical ones x.

    Points are ``(m, d)``.
    """

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """The x of these y."""

    @abstractmethod
    def preimage(self, points: Array) -> Array:
        """The y of these x, or NaN where there is none."""

    @abstractmethod
    def jacobian(self, points: Array) -> Array:
        """``(m, d, d)``: the derivative of ``x_i`` by ``y_j`` at these y."""

    def log_determinant(self, points: Array) -> Array:
        """The logarithm of the factor by which volumes grow at these y."""
        return np.asarray(np.linalg.slogdet(self.jacobian(points))[1])

    def composed(self, node: Node) -> Node:
        """A tree in x as one in y."""
        return node if node.op == "const" else Node("user", (_Composed(node, self), 0, None))


@dataclass(frozen=True)
class _Composed:
    """The function of a ``user`` node: a tree at the images of its points."""

    node: Node
    chart: Map

    shape = ()
    traceable = False

    @property
    def timed(self) -> bool:
        return ex.uses(self.node, "t")

    def named(self, axes: object) -> _Composed:
        return self

    def timeless(self) -> _Composed:
        return _Composed(ex.without_time(self.node), self.chart)

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        node = self.node if time is None else ex.at_time(self.node, time)
        return ex.columns([node], self.chart(points), time)[:, 0]
