"""A diffusion on one axis, by continuous elements on Lobatto's nodes. No coordflow is used."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

from coordflow.problems.arrays import Array

_NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "sqrt", "abs", "pi")}
_NAMES["max"] = np.maximum
_NUDGE = 1e-6


@cache
def _code(formula: Any) -> CodeType:
    return compile(str(formula).format(x="x"), "formula", "eval")


def value(formula: Any, x: Any = 0.0, t: float = 0.0) -> Any:
    """A number, or a formula in ``{x}`` and ``t``."""
    return eval(_code(formula), _NAMES, {"x": x, "t": t}) + 0.0 * x


def _rate(function: Callable[[float], Any], at: float) -> Any:
    return (function(at + _NUDGE) - function(at - _NUDGE)) / (2 * _NUDGE)


@dataclass(frozen=True)
class Line:
    """Each of the `walls` has the entries of a ``cf.Wall``. One with none reflects."""

    drift: str
    diffusion: str
    edges: Sequence[float]
    walls: tuple[dict[str, Any], dict[str, Any]] = field(default_factory=lambda: ({}, {}))
    degree: int = 20

    @cached_property
    def _mesh(self) -> tuple[Array, Array, list[tuple[slice, Array, Array]]]:
        """The nodes, their weights, and each element's nodes, weights and derivative."""
        p, top = self.degree, legendre.Legendre.basis(self.degree)
        z = np.concatenate([[-1.0], np.sort(top.deriv().roots().real), [1.0]])
        own, gaps = 2 / (p * (p + 1) * top(z) ** 2), z[:, None] - z + np.eye(p + 1)
        slopes = top(z)[:, None] / top(z) / gaps
        slopes -= np.diag(slopes.sum(axis=1))
        (nodes, weights), elements = np.zeros((2, p * (len(self.edges) - 1) + 1)), []
        for i, (a, b) in enumerate(pairwise(self.edges)):
            part = slice(p * i, p * (i + 1) + 1)
            nodes[part] = a + (b - a) * (z + 1) / 2
            weights[part] += own * (b - a) / 2
            elements.append((part, own * (b - a) / 2, slopes * 2 / (b - a)))
        return nodes, weights, elements

    def places(self, t: float, points: Array | None = None) -> Array:
        """Where points, by default the nodes, have moved with the faces."""
        ends = self.edges[0], self.edges[-1]
        a, b = (value(wall.get("at", end), t=t) for wall, end in zip(self.walls, ends, strict=True))
        shares = ((self._mesh[0] if points is None else points) - ends[0]) / (ends[1] - ends[0])
        return a + (b - a) * shares

    @cached_property
    def _moves(self) -> bool:
        return any("at" in wall for wall in self.walls)

    def weights(self, t: float = 0.0) -> Array:
        return self._mesh[1] * (np.ptp(self.places(t)) / np.ptp(self.edges) if self._moves else 1.0)

    def rows(self, points: Array) -> Array:
        """Interpolation from the nodes at rest."""
        nodes, _, elements = self._mesh
        result = np.zeros((len(points), len(nodes)))
        owners = np.searchsorted(self.edges[1:-1], points)
        for row, x, owner in zip(result, points, owners, strict=True):
            own = nodes[part := elements[owner][0]]
            scaled = (2 * np.append(own, x) - own[0] - own[-1]) / (own[-1] - own[0])
            table = legendre.legvander(scaled, self.degree)
            row[part] = np.linalg.solve(table[:-1].T, table[-1])
        return result

    def _inner(self, t: float) -> Array:
        """From values to the rates of the nodes' masses, if no face lets anything through."""
        x, (_, _, elements) = self.places(t), self._mesh
        stretch = np.ptp(x) / (self.edges[-1] - self.edges[0])
        speed, spread = value(self.drift, x, t) - _rate(self.places, t), value(self.diffusion, x, t)
        matrix = np.zeros((len(x), len(x)))
        for part, own, slopes in elements:
            flux = np.diag(speed[part]) - slopes * spread[part] / stretch
            matrix[part, part] += slopes.T * own @ flux
        return matrix

    @cached_property
    def _system(self) -> Callable[[float], tuple[Array, Array, Array, Array]]:
        formulas = self.drift, self.diffusion, *self.walls[0].values(), *self.walls[1].values()
        built, timed = lru_cache(8)(self._built), any("t" in _code(f).co_names for f in formulas)
        return lambda t: built(t * timed)

    def _built(self, t: float) -> tuple[Array, Array, Array, Array]:
        """The matrix and the sources with the walls, and the same for the two outward fluxes."""
        matrix, x = self._inner(t), self.places(t)
        out, given = np.zeros((2, len(x))), np.zeros(2)
        for end, wall in zip((0, -1), self.walls, strict=True):
            if "value" in wall:
                out[end] = matrix[end]
            elif "slope" in wall:
                speed = value(self.drift, x[end], t) - _rate(self.places, t)[end]
                speed -= _rate(lambda y: value(self.diffusion, y, t), x[end])
                out[end, end] = speed * (1 if end else -1)
                given[end] = -value(self.diffusion, x[end], t) * value(wall["slope"], t=t)
            else:
                out[end, end], given[end] = (
                    value(wall.get(key, 0), t=t) for key in ("rate", "flux")
                )
        matrix[[0, -1]] -= out
        for row, wall in zip(out, self.walls, strict=True):
            if "reset" in wall:
                matrix[np.abs(x - wall["reset"]).argmin()] += row
        sources = np.zeros(len(x))
        sources[[0, -1]] = -given
        return matrix, sources, out, given

    @property
    def free(self) -> slice:
        return slice(int("value" in self.walls[0]), -1 if "value" in self.walls[1] else None)

    def _values(self, masses: Array, t: float) -> Array:
        values = np.zeros(len(weights := self.weights(t)))
        values[[0, -1]] = [value(wall.get("value", 0), t=t) for wall in self.walls]
        values[self.free] = masses / weights[self.free]
        return values

    def forward(self, masses: Array, times: Array) -> tuple[Array, Array]:
        """From the nodes' masses: the values at the last time, and the fluxes at all."""
        free = self.free

        def slope(t: float, own: Array) -> Array:
            matrix, sources, *_ = self._system(t)
            return (matrix @ self._values(own, t) + sources)[free]

        def jacobian(t: float, _: Array) -> Array:
            return (self._system(t)[0] / self.weights(t))[free, free]

        path = solve_ivp(
            slope, (0, times[-1]), masses[free], "Radau", times, jac=jacobian, rtol=1e-7, atol=1e-9
        )
        fluxes = []
        for t, own in zip(times, path.y.T, strict=True):
            (*_, out, given), held = self._system(t), ["value" in wall for wall in self.walls]
            kept = _rate(lambda s, own=own: (self._values(own, s) * self.weights(s))[[0, -1]], t)
            fluxes.append(out @ self._values(own, t) + given - kept * held)
        return self._values(path.y[:, -1], times[-1]), np.array(fluxes)

    def generator(self, t: float = 0.0) -> Array:
        return (self._system(t)[0] / self.weights(t)).T

    def _whole(self, own: Array) -> Array:
        """A function of the start at all nodes, from the free ones."""
        values, nodes = np.zeros(len(self._mesh[0])), self._mesh[0]
        values[self.free] = own
        for end, wall in zip((0, -1), self.walls, strict=True):
            if "reset" in wall and "value" in wall:
                values[end] = values[np.abs(nodes - wall["reset"]).argmin()]
        return values

    def expected(self, payoff: str, end: float, discount: Any, running: Any) -> Array:
        """The payoff is taken from inside each element, so it may jump at their edges."""
        free, (nodes, weights, elements) = self.free, self._mesh
        last = np.zeros(len(nodes))
        for part, own, _ in elements:
            inside = nodes[part] + 1e-13 * (nodes[part].mean() - nodes[part])
            last[part] += own * value(payoff, self.places(end, inside), end) / weights[part]

        def jacobian(t: float, _: Any = None) -> Array:
            return (np.diag(value(discount, self.places(t), t)) - self.generator(t))[free, free]

        def slope(t: float, own: Array) -> Array:
            return jacobian(t) @ own - value(running, self.places(t), t)[free]

        path = solve_ivp(slope, (end, 0), last[free], "Radau", jac=jacobian, rtol=1e-7, atol=1e-9)
        return self._whole(path.y[:, -1])

    def time(self, moment: int) -> Array:
        matrix = self.generator()[self.free, self.free]
        own = np.ones(len(matrix))
        for power in range(1, moment + 1):
            own = np.linalg.solve(matrix, -power * own)
        return self._whole(own)

    def committor(self) -> Array:
        """From the lower face to the upper."""
        matrix = (self._inner(0.0) / self.weights()).T
        return np.concatenate([[0], np.linalg.solve(matrix[1:-1, 1:-1], -matrix[1:-1, -1]), [1]])
