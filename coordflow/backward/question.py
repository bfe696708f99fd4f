"""What all backward questions take from the user, and how their answers are verified."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from coordflow.backward import habitat
from coordflow.backward.functions import Answer, Space, StartFunction
from coordflow.backward.logarithms import in_logarithms
from coordflow.backward.targets import Target
from coordflow.discretize.layout import physical_box
from coordflow.equations.process import Process
from coordflow.equations.pullback import is_second_order
from coordflow.errors import CoordflowError, judged, warn_accuracy
from coordflow.fields import checks, tracing
from coordflow.fields import expressions as ex
from coordflow.fields.axes import FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import (
    Grid,
    both_grids,
    given_names,
    named,
    physical_grid,
    with_coordinates,
    within,
)
from coordflow.fields.parser import bind, scalar_node
from coordflow.kernels.linalg import Array
from coordflow.ridge import points
from coordflow.ridge.curved import CurvedTensor
from coordflow.ridge.curved.named import NamedTensor
from coordflow.ridge.probability import regions
from coordflow.ridge.probability.regions import Region
from coordflow.ridge.tensor import as_ridge
from coordflow.run.equation import RunEquation
from coordflow.run.settings import FINEST, Settings, checked_tol
from coordflow.run.state import RunState
from coordflow.solvers.base import own_code
from coordflow.steady.refining import AGREEMENT

logger = logging.getLogger("coordflow")

# The first answer is solved to this many times tol, and each further one so many times as finely.
_FIRST, _FINER = 3.0, 10.0
#: The most answers to one question.
ROUNDS = 5


class Question:
    """The checked arguments of the function that is called `what`.

    Everything is in the *grid's coordinates*: the named ones if there are any, or else physical.
    Axes with geometric noise are named logarithms.
    """

    def __init__(
        self,
        pde: Any,
        u0: Any,
        tol: float,
        max_rank: int | None,
        what: str,
        time: float = 0.0,
    ) -> None:
        if not callable(getattr(pde, "rhs", None)) or isinstance(pde, type):
            raise TypeError(f"pde must be an equation such as cf.FokkerPlanck(...), got {pde!r}")
        self.pde, self.given, self.what = pde, as_ridge(u0, "u0"), what
        self.tol, self.max_rank = checked_tol(tol), checks.rank_cap(max_rank)
        self.parameters = getattr(pde, "parameters", None)
        self.chart = self.given.chart if isinstance(self.given, NamedTensor) else None
        bent = isinstance(self.given, CurvedTensor) and self.chart is None
        self.start = self.given.straightened() if bent else self.given.unbent  # type: ignore[attr-defined]
        own, axes = self.start.grid, []
        for axis, (lower, upper) in zip(own.axes, physical_box(own, self.start.frame), strict=True):
            scale = (upper - lower) / axis.length
            bound = axis.periodic or any(axis.walls)
            axes.append(
                points.plain(axis).mapped(scale, lower - scale * axis.lower)
                if bound
                else FourierAxis(lower, upper, axis.size)
            )
        #: The periods and the walls, with the start's box on the other axes.
        self.grid = named(Grid.of(axes), given_names(own))
        #: The first places of the pilot paths.
        self.cloud = habitat.starts(self.start, self.tol)
        if self.chart is None and own.ndim > 1:
            self._take_logarithms(time)

    @np.errstate(all="ignore")
    def _take_logarithms(self, time: float) -> None:
        equation = self.equation(time, time)
        if not (equation.fullest.homogeneous and is_second_order(equation.fullest)):
            return
        process = Process(equation.fullest, self.grid, equation.difference())
        if (found := in_logarithms(process, self.grid, self.cloud)) is not None:
            grid, self.cloud = found
            self.chart, self.grid = grid.coordinates, with_coordinates(grid, None)
            assert self.chart is not None
            # From here on, the start only stands for its axes.
            self.given = points.point(self.chart(np.median(self.cloud, axis=0)[None])[0], grid)
            self.start = self.given.unbent

    def equation(self, start: float, end: float) -> RunEquation:
        names, code = given_names(self.grid), own_code(self.pde.rhs)
        own = Settings.of(self.tol)._replace(names=names, coordinates=self.chart, code=code)
        settings = own._replace(rhs=own.as_run(self.pde.rhs), parameters=self.parameters)
        found = RunEquation(
            settings, RunState(start, self.start.field, self.start.frame, start, end, [end])
        )
        if found.nonlocal_:
            raise CoordflowError(
                f"{self.what} needs a linear equation, and this one uses the values of u"
            )
        return found

    def _traced(self, node: Node, time: float | None) -> Node:
        """A tree in physical coordinates, with the formulas of its Python functions."""
        grid = self.grid if self.chart is None else physical_grid(self.chart)

        def place(shares: Array) -> Array:
            return (self.chart or np.asarray)(within(self.grid, shares))

        return tracing.traced([bind(node, grid)], place, grid.ndim, time)[0]

    def function(self, given: Any, time: float) -> Node:
        """The tree of a number, an expression or a Python function, which is defined at `time`."""
        node = ex.with_values(scalar_node(given, self.parameters))
        node = self._traced(node, time) if ex.uses(node, "user") or self.chart is None else node
        return node if self.chart is None else self.chart.read(node)

    def region(self, given: Any, name: str) -> Region:
        if callable(given):
            return self._compared(self.function(given, 0.0), name)
        if self.chart is None:
            return regions.read(
                given, self.grid, self.parameters if isinstance(given, str) else None
            )
        found = regions.read(given, both_grids(self.chart), self.parameters)
        return found.through(self.chart.from_both)._replace(ndim=self.grid.ndim)

    def _compared(self, node: Node, name: str) -> Region:
        """The region of a predicate that makes one comparison."""
        if node.op != "call" or node.args[0] != "heaviside" or ex.uses(node, "user"):
            raise ValueError(
                f"{self.what} needs a formula for the edge of the {name}. Give it as text, or as a "
                "NumPy function that makes one comparison."
            )
        condition = regions.Condition(node.args[1], strict=node.args[2] == ex.ZERO)
        return Region((condition,), regions.Logic("holds", (0,)), self.grid.ndim)

    def verified(
        self,
        answer: Callable[[int, float], Answer],
        space: Space,
        targets: tuple[Target, ...],
        places: Array,
        causes: str,
    ) -> tuple[StartFunction, str | None]:
        """Answer ever more finely, in ever larger boxes, until two answers agree at the `places`.

        `answer` takes the number of its round and its accuracy. Also any doubt, with these
        `causes`.
        """
        before, gaps = answer(0, _FIRST * self.tol), [math.inf, math.inf]
        for number in range(1, ROUNDS):
            level = max(_FIRST * self.tol / _FINER**number, FINEST)
            result = StartFunction(
                space, targets, before, before := answer(number, level), self.tol, places
            )
            gaps.append(result.error_estimate)
            logger.debug("the last two answers differ by %.1e", gaps[-1])
            if gaps[-1] <= AGREEMENT * self.tol:
                return result, None
            if before.strained or not gaps[-1] < gaps[-3] / 2:
                break
        size = f"by about {gaps[-1]:.0e}" if gaps[-1] < 0.1 else "altogether"
        cause = before.strained or causes
        message = (
            f"the result of {self.what} may be wrong {size}, against tol = {self.tol:g}: {cause}"
        )
        return result, judged(message, 0.0 if self.max_rank else gaps[-1], self.tol)


def delivered(result: StartFunction, doubt: str | None) -> Any:
    if doubt:
        warn_accuracy(doubt, result)
    return result
