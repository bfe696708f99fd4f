"""Vector and matrix coefficients, in every form that users may give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from coordflow.errors import warn_always
from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, given_names
from coordflow.fields.parser import bind, require_names, scalar_node
from coordflow.kernels.linalg import Array
from coordflow.ridge.lazy import Space

# A diffusion matrix is compared with its transpose at this many points.
_PLACES = 8
# Entries that were computed, or copied with six digits, differ by less than this share.
_SYMMETRIC = 1e-5
_NOISE_HINT = ". It is not symmetric either: for a noise matrix, use FokkerPlanck.from_sde"


def is_list(value: Any) -> bool:
    """Whether `value` lists coefficients, and is not one itself."""
    return isinstance(value, list | tuple | np.ndarray) and not (
        isinstance(value, Node) or checks.is_scalar(value)
    )


def components(function: Any, shape: tuple[int, ...]) -> list[Node]:
    """The entries, in C order, of a function whose value at each point has this `shape`."""
    wrapped = UserFunction(function, shape)
    return [Node("user", (wrapped, i, None)) for i in range(int(np.prod(shape)))]


def probed(function: Any, grid: Grid, point: Array, time: float | None, name: str) -> Any:
    """The entries of a function that may give a number, a diagonal or a matrix with d rows."""
    d, wrapped = len(point), UserFunction(function).named(given_names(grid))
    found, failure = wrapped.shapes_at(point, time)
    seen = [shape for _, shape in found]
    square = name == "diffusion"
    found = [
        (way, s)
        for way, s in found
        if s in ((), (1,), (d,), (d, d)) or (len(s) == 2 and s[0] == d and s[1] and not square)
    ]
    if not found:
        got = f"gave {seen[0]} for each point" if seen else f"raised {failure!r}"
        raise ValueError(
            f"a {name} function must take points of shape (m, {d}) and must return shape (m,), "
            f"(m, {d}) or (m, {d}, {d if square else 'sources'}), but {got}"
        ) from failure
    (way, shape), rivals = found[0], [s for w, s in found if w.axes != found[0][0].axes]
    if d > 1 and rivals and shape not in rivals and way.axes is None:
        axis = grid.names[next(w.axes[0] for w, _ in found if w.axes)]
        raise ValueError(
            f"{wrapped.name} takes {axis}, which could be that axis or all the points, and the "
            f"{name} would differ. Take every axis by its name, or call the argument points."
        )
    if shape in ((), (1,)):
        return components(function, ())[0]
    nodes, m = components(function, shape), shape[-1]
    return nodes if len(shape) == 1 else [nodes[i * m : (i + 1) * m] for i in range(d)]


class VectorField:
    """A list of coefficients, a matrix A for ``A @ x``, or one function that returns ``(m, d)``."""

    def __init__(
        self, value: Any, name: str, parameters: Mapping[str, float] | None = None
    ) -> None:
        self.name, self._function = name, None
        self._nodes: list[Node] = []
        if callable(value):
            self._function = value
        elif not is_list(value):
            self._nodes = [scalar_node(value, parameters)]
        elif len(value) and all(is_list(row) for row in value):
            matrix = checks.shaped(value, (len(value), len(value)), f"{name}, as a matrix,")
            self._nodes = [ex.linear(row) for row in matrix]
        else:
            self._nodes = [scalar_node(entry, parameters) for entry in value]

    def nodes(self, grid: Grid) -> list[Node]:
        """The components along the axes of `grid`."""
        ndim = grid.ndim
        if self._function is not None and len(self._nodes) != ndim:
            self._nodes = components(self._function, (ndim,))
        if len(self._nodes) != ndim:
            raise ValueError(
                f"{self.name} has {len(self._nodes)} components, but there are {ndim} axes"
            )
        return [bind(node, grid) for node in self._nodes]


class DiffusionField:
    """One coefficient, a diagonal or a matrix of them, or a function that returns any of these."""

    def __init__(self, value: Any, parameters: Mapping[str, float] | None = None) -> None:
        self._function = value if callable(value) else None
        self._entries: Any = None
        if is_list(value):
            self._entries = [
                [scalar_node(e, parameters) for e in row]
                if is_list(row)
                else scalar_node(row, parameters)
                for row in value
            ]
        elif self._function is None:
            self._entries = scalar_node(value, parameters)
        self._split: dict[int, tuple[Array, list[tuple[int, int, Node]]]] = {}
        self._compared = False
        if self._function is None:
            self._parts(len(self._entries) if is_list(value) else 1)

    def parts(
        self, grid: Grid, point: Array, time: float | None
    ) -> tuple[Array, list[tuple[int, int, Node]]]:
        """The constant matrix, and the entries (i, j, value) that vary. `point` is in the box."""
        if len(point) not in self._split:
            if self._function is not None:
                self._entries = probed(self._function, grid, point, time, "diffusion")
            self._split[len(point)] = self._parts(len(point))
        constant, varying = self._split[len(point)]
        for row in [self._entries] if isinstance(self._entries, Node) else self._entries:
            for node in [row] if isinstance(row, Node) else row:
                require_names(node, given_names(grid) or ())
        return constant, [(i, j, bind(node, grid)) for i, j, node in varying]

    def warn_if_lopsided(
        self, varying: list[tuple[int, int, Node]], space: Space, time: float | None
    ) -> None:
        """Compare the matrix with its transpose at some points of the box, once."""
        if self._compared:
            return
        grid, (lower, upper) = space.grid, np.transpose(space.grid.bounds)
        shares = np.random.default_rng(0).uniform(0.25, 0.75, (_PLACES, grid.ndim))
        matrices = np.tile(self._split[grid.ndim][0], (_PLACES, 1, 1))
        if any(i != j for i, j, _ in varying):
            rows, columns, nodes = zip(*varying, strict=True)
            points = space.frame(lower + shares * (upper - lower))
            with np.errstate(all="ignore"):
                matrices[:, rows, columns] = ex.columns(nodes, points, time)
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        gaps = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=0, initial=0.0)
        self._compared = True
        if gaps.max() > _SYMMETRIC * np.abs(matrices).max(initial=0.0):
            i, j = (k + 1 for k in np.unravel_index(gaps.argmax(), gaps.shape))
            warn_always(
                f"the diffusion matrix is not symmetric: its entries ({i}, {j}) and ({j}, {i}) "
                "differ, and only their sum acts. If it is the noise matrix of an SDE, use "
                "FokkerPlanck.from_sde(drift, noise)."
            )

    def _parts(self, d: int) -> tuple[Array, list[tuple[int, int, Node]]]:
        rows = [self._entries] * d if isinstance(self._entries, Node) else self._entries
        if len(rows) != d or any(not isinstance(row, Node) and len(row) != d for row in rows):
            raise ValueError(f"diffusion must be one value, {d} values or a {d} by {d} matrix")
        constant, varying = np.zeros((d, d)), []
        for i, row in enumerate(rows):
            for j, node in [(i, row)] if isinstance(row, Node) else enumerate(row):
                if node.op == "const":
                    constant[i, j] = node.args[0]
                else:
                    varying.append((i, j, node))
        lowest = np.linalg.eigvalsh(constant + constant.T)[0] / 2
        if not varying and lowest < -1e-12 * np.abs(constant).max():
            raise ValueError(
                f"diffusion must be positive semi-definite, but has the eigenvalue {lowest:.3g}: "
                "the equation would be ill-posed"
                + (_NOISE_HINT if not np.allclose(constant, constant.T) else "")
            )
        return constant, varying
