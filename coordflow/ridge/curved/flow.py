"""The flow of a velocity as a map: from where its characteristics begin to where they end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.maps import Map
from coordflow.kernels.linalg import Array
from coordflow.kernels.trajectories import follow

# The Jacobian is taken by differences of this share of the start's widths.
_NUDGE = 1e-5


class Carried(NamedTuple):
    """Where points have come to, and the ``(m, rates)`` integrals of some trees on their way."""

    points: Array
    totals: Array
    #: How often the velocity was evaluated at a point.
    work: int


@dataclass(frozen=True)
class Flow(Map):
    """The flow of ``u_t = -∇·(velocity u) + growth u`` from the first of the `times` to the last.
    The others are where steps have to end.

    A step may err by `tol` times the start's `widths`. That gives values the relative `error`.
    """

    velocity: tuple[Node, ...]
    growth: Node
    times: tuple[float, ...]
    widths: tuple[float, ...]
    tol: float
    error: float = 0.0

    def __str__(self) -> str:
        return f"the flow from t = {self.times[0]:.6g} to {self.times[-1]:.6g}"

    def until(self, time: float) -> Flow:
        """The first part of the flow."""
        return replace(self, times=(*(t for t in self.times if t < time), time))

    @cached_property
    def divergence(self) -> Node:
        steps, unit = _NUDGE * np.array(self.widths), np.eye(len(self.widths))
        return ex.add(*map(derivatives.derivative, self.velocity, unit, 100 * steps))

    def carried(self, points: Array, *rates: Node, back: bool = False) -> Carried:
        """To the end, or `back` to the start. A point that escapes is NaN."""
        counts = []
        d, nodes = points.shape[1], [*self.velocity, *(r for r in rates if r.op != "const")]

        def slopes(times: Array, states: Array) -> Array:
            counts.append(len(times))
            memo = {Node("t"): times}
            return np.array(
                [np.broadcast_to(ex.evaluate(n, states[:d].T, memo), len(times)) for n in nodes]
            )

        states = np.vstack([points.T, np.zeros((len(nodes) - d, len(points)))])
        atol = self.tol * np.append(self.widths, np.ones(len(nodes) - d))
        for span in pairwise(self.times[:: -1 if back else 1]):
            states = follow(slopes, states, span, atol)
        length, varying = self.times[-1] - self.times[0], iter(states[d:] * (-1) ** back)
        totals = [
            np.full(len(points), r.args[0] * length) if r.op == "const" else next(varying)
            for r in rates
        ]
        return Carried(states[:d].T, np.reshape(totals, (len(rates), len(points))).T, sum(counts))

    def __call__(self, points: Array) -> Array:
        return self.carried(points)[0]

    def preimage(self, points: Array) -> Array:
        return self.carried(points, back=True)[0]

    def jacobian(self, points: Array) -> Array:
        nudges = _NUDGE * np.diag(self.widths)
        moved = self((points + np.vstack([nudges, -nudges])[:, None]).reshape(-1, len(nudges)))
        ahead, behind = moved.reshape(2, len(nudges), *points.shape)
        return np.asarray((ahead - behind).transpose(1, 2, 0) / (2 * nudges.diagonal()))

    def log_determinant(self, points: Array) -> Array:
        return self.carried(points, self.divergence)[1][:, 0]
