"""An equation with its start, for any values of its parameters."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from coordflow.equations import Equation
from coordflow.equations.recording import Recording, recording
from coordflow.errors import near_miss
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid, given_names, named
from coordflow.fields.parser import scalar_node
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import Wall, checked_pair
from coordflow.inference.data import Values
from coordflow.ridge import points
from coordflow.ridge.tensor import RidgeTensor, as_ridge
from coordflow.run.settings import Settings
from coordflow.run.solution import Solution
from coordflow.run.tape import Taped
from coordflow.solvers import PerStepSolver, solve
from coordflow.solvers.base import own_code


def words(given: Any) -> set[str]:
    """The names in a formula, or in nested lists of them."""
    if isinstance(given, list | tuple):
        return {word for each in given for word in words(each)}
    return set(re.findall(r"\w+", given)) if isinstance(given, str) else set()


def _between_its_walls(u: RidgeTensor, values: Values) -> RidgeTensor:
    """A point on the grid whose faces stand where its walls have them at the start."""
    if u.unbent is not u or (place := points.place_of(u)) is None:
        return u
    axes = [*map(points.plain, u.grid.axes)]
    for k, axis in enumerate(axes):
        ends, walls = [axis.lower, axis.upper], list(axis.conditions)
        for side, wall in enumerate(walls):
            if wall and wall.at is not None:
                node = ex.with_values(scalar_node(wall.at, values))
                if (first := ex.at_time(node, 0.0)).op == "const":
                    ends[side] = first.args[0]
                walls[side] = replace(wall, at=None) if node.op == "const" else wall
        if isinstance(axis, PolynomialAxis) and any(walls):
            # An open end only has to lie beyond the other.
            lower = ends[0] if axis.walls[0] else ends[1] - axis.length
            upper = ends[1] if axis.walls[1] else ends[0] + axis.length
            if not lower < upper:
                raise ValueError(f"the walls of {u.grid.names[k]} have crossed at the start")
            given = checked_pair([wall or word for wall, word in zip(walls, axis.walls)])
            axes[k] = Grid([(lower, upper)], axis.size, walls={0: given}).axes[0]
    return points.point(place, named(Grid.of(axes), given_names(u.grid))) * u.integrate()


class _Taping(PerStepSolver):
    def __init__(self, pde: Equation, tol: float) -> None:
        super().__init__(pde, tol=tol, scheme="long", frame="linear")
        self.tape: list[Taped] = []

    def _settings(self, *given: Any) -> Settings:  # type: ignore[override]
        return super()._settings(*given)._replace(tape=self.tape)


def taped(
    pde: Equation, u: RidgeTensor, start: float, saves: list[float], tol: float
) -> tuple[Solution, list[Taped]]:
    """A run in long steps and linear frames, and those steps."""
    solver = _Taping(pde, tol)
    return solver.solve(u, saves[-1], saves, t_start=start, progress=False), solver.tape


class Model(NamedTuple):
    """`u0` is a density at t = 0, or a function that makes one from the parameters."""

    pde: Equation
    u0: Any

    @classmethod
    def of(cls, pde: Any, u0: Any) -> Model:
        if not isinstance(pde, Equation):
            raise TypeError(f"pde must be an equation such as cf.FokkerPlanck(...), got {pde!r}")
        return cls(pde, u0 if callable(u0) and not hasattr(u0, "ndim") else as_ridge(u0, "u0"))

    @property
    def values(self) -> dict[str, float]:
        return dict(self.pde.parameters or {})

    def at(self, values: Values) -> Model:
        return self._replace(pde=self.pde.with_parameters(values))

    def names(self, given: str | Iterable[str] | Mapping[str, Any], what: str) -> list[str]:
        """Some of the parameters, checked."""
        names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        for name in names:
            if name not in self.values:
                hint = near_miss(str(name), self.values)
                raise ValueError(
                    f"{what} names {name!r}, which is not among the equation's parameters "
                    f"{list(self.values)}. "
                    f"{f'Did you mean {hint!r}?' if hint else 'Give it a value there.'}"
                )
        return names

    def given(self) -> RidgeTensor:
        made = self.u0 if isinstance(self.u0, RidgeTensor) else self.u0(self.values)
        return as_ridge(made, "what u0 returns")

    def start(self) -> RidgeTensor:
        """The start, with a mass of 1."""
        u = _between_its_walls(self.given(), self.values)
        if not (mass := u.integrate()) > 0:
            raise ValueError(f"u0 must be a density, but its integral is {mass:g}")
        return u if abs(mass - 1) < 1e-14 else u / mass

    def solve(self, times: Iterable[float], tol: float, **options: Any) -> Solution:
        saves = sorted(times)
        return solve(self.pde, self.start(), saves[-1], tol, saves, progress=False, **options)

    def taped(self, times: Iterable[float], tol: float) -> tuple[Solution, list[Taped]]:
        """As `solve`, with the run's steps."""
        saves = sorted(times)
        return taped(self.pde, self.start(), 0.0, saves, tol)

    def recorded(self, names: Iterable[str]) -> Recording | None:
        """The equation with these parameters as symbols, unless the user's code could use them
        unseen.
        """
        if own_code(self.pde.rhs) is not None:
            return None
        u = self.given()
        live = self.pde.with_parameters({name: ex.Live(self.values[name]) for name in names})
        return recording(live.rhs, u.physical_grid, u.unbent.frame, 0.0)

    @property
    def walls(self) -> list[Wall]:
        return [wall for axis in self.given().unbent.grid.axes for wall in axis.conditions if wall]

    def idle(self) -> set[str]:
        """The parameters on which the solution surely does not depend."""
        if not isinstance(self.u0, RidgeTensor) or (found := self.recorded(self.values)) is None:
            return set()
        used = {part.args[0] for part in ex.walk(found.live) if part.op == "parameter"}
        return self.values.keys() - used - words([[*wall.given.values()] for wall in self.walls])
