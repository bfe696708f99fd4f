"""The backward half of a smoother: the likelihood of later observations, given the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coordflow.backward.expectation import Expectation
from coordflow.backward.functions import Answer
from coordflow.backward.question import Question
from coordflow.equations import Equation
from coordflow.errors import CoordflowError
from coordflow.fields.expressions import Node
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor

# A backward solve is tried in so many boxes, each time so many times as strictly.
_ROUNDS, _STRICTER = 4, 10.0
# Its mean under the start has to match the forward one to so many times tol.
_DUALITY = 5.0
# It fades out where the square of its weight falls below this share of tol.
_UNKNOWN = 0.01


@dataclass(frozen=True, eq=False)
class Continued:
    """A backward solution as the function of a ``user`` node. It is level beyond its box, whose
    faces reflect.
    """

    answer: Answer
    frame: Frame
    question: Question

    shape = ()
    traceable = timed = False

    def named(self, axes: object) -> Continued:
        return self

    def timeless(self) -> Continued:
        return self

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        chart, grid = self.question.chart, self.answer.field.grid
        own = np.array(points if chart is None else np.nan_to_num(chart.preimage(points)))
        ends = np.where(np.array(grid.periodic)[:, None], [-np.inf, np.inf], grid.bounds).T
        places = self.frame.inverse(wrap(own, self.question.grid)).clip(*ends)
        # Where the weight is below the solve's error, nothing is known, and nothing is needed.
        weights = np.array([self.answer.weight.along(k, y) for k, y in enumerate(places.T)])
        factors = weights / (weights**2 + _UNKNOWN * self.question.tol)
        return np.asarray(self.answer.field(places) * factors.prod(axis=0))

    @property
    def node(self) -> Node:
        return Node("user", (self, 0, None))


def before(
    pde: Equation, u: RidgeTensor, span: tuple[float, float], payoff: Node, tol: float, size: float
) -> tuple[Node, RidgeTensor]:
    """The expectation of a `payoff` at the start of a span, and its product with the density u
    then.

    The mean of that has to be 1, to an error that is relative to `size`.
    """
    if span[0] == span[1]:
        return payoff, u.weighed(u.unbent_tree(payoff), tol)[0]
    question = Question(pde, u, tol, None, "a backward solve", span[0])
    own = Expectation(question, payoff, span, 0.0, 0.0)
    for number in range(_ROUNDS):
        answer = own.answer(number, tol / _STRICTER**number)
        node = Continued(answer, own.habitat.frame, question).node
        state, mean, _ = u.weighed(u.unbent_tree(node), tol)
        if (gap := abs(mean - 1) / size) <= _DUALITY * tol:
            return node, state
    raise CoordflowError(f"the forward and the backward solve differ by {gap:.0e}. Loosen tol.")
