"""The operator of an equation whose coefficients are known only at points, as in a curved frame.

They are fitted by Hermite series. That is accurate where a solution lives that fills its box as a
Gaussian would, and leaves out the corners, where a thin frame's coefficients are huge.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from coordflow.discretize.basis import Basis
from coordflow.discretize.operator import Letters
from coordflow.equations.form import Form, Term
from coordflow.errors import NotFiniteError
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels import hermite
from coordflow.kernels.linalg import Array, Indices, chop, leading, length

# A box reaches about so many deviations of its solution's square, which is the weight of an error.
_DEVIATIONS = 7.0
# A fit may have this degree, so many polynomials in each group of axes, and so many points.
_MOST_DEGREE, _MOST_POLYNOMIALS, _MOST_POINTS = 48, 500, 400_000
# It is given up if so many higher degrees have not halved its error.
_PATIENCE = 3
# Values are this many times less exact than the largest.
_ROUNDOFF = 1e-9
_ORDERS = (0, 0), (1, 0), (0, 1), (1, 1)


@dataclass(frozen=True, eq=False)
class Series:
    """The matrix M of ``(∇, 1)·M (∇v, v)``. It serves as the function of a ``user`` node.

    `table` is ``(polynomials, d + 1, d + 1)``, in the coordinates ``(y - middle) / unit``. An
    operator may be off by `tol` in those.
    """

    middle: Array
    unit: Array
    powers: Indices
    table: Array
    tol: float

    timed = False

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        basis, units = (
            hermite.products(self._places(points), self.powers, cut=_DEVIATIONS),
            self._units,
        )
        return basis @ (self.table * np.outer(units, units)).reshape(len(self.table), -1)

    def _places(self, points: Array) -> Array:
        """Beyond its bounds a series would run away, so there it stays as it is."""
        return np.clip((points - self.middle) / self.unit, -_DEVIATIONS, _DEVIATIONS)

    @property
    def _units(self) -> Array:
        return np.append(self.unit, 1.0)

    def form(self) -> Form:
        """The equation with these coefficients."""
        sides = [*((tuple(row),) for row in np.eye(len(self.unit)).tolist()), ()]
        pairs = enumerate(itertools.product(sides, sides))
        used = self.table.any(axis=0).ravel()
        terms = (Term(a, Node("user", (self, i, None)), b) for i, (a, b) in pairs if used[i])
        return Form(dict.fromkeys(terms, 1.0), {}, ex.ZERO)

    def letters(self, bases: Sequence[Basis]) -> list[Letters]:
        """The operator's train, by one truncation at each axis.

        What is left to do is ``(bond, polynomials, outer, inner)``, where the first of the outer
        derivatives is along the next axis and the last is none, and likewise the inner.
        """
        rest, powers, result = self.table[None], self.powers, []
        for k, basis in enumerate(bases):
            own, count = powers[:, 0], int(powers[:, 0].max()) + 1
            powers, places = np.unique(powers[:, 1:], axis=0, return_inverse=True)
            left, places = rest.shape[2] - 1, places.ravel()
            block = np.zeros((len(rest), len(_ORDERS), count, len(powers), left, left))
            block[:, 0, own, places] = rest[:, :, 1:, 1:]
            block[:, 1, :, :, -1][:, own, places] = rest[:, :, 0, 1:]
            block[:, 2, :, :, :, -1][:, own, places] = rest[:, :, 1:, 0]
            block[:, 3, :, :, -1, -1][:, own, places] = rest[:, :, 0, 0]
            core = flat = block.reshape(-1, len(powers) * left**2)
            if left > 1:
                core = leading(flat, self.tol / len(bases) ** 0.5)[0]
                core = core if core.size else np.eye(len(flat), 1)
                rest = (core.T @ flat).reshape(-1, len(powers), left, left)
            result.append(self._letters(k, basis, core.reshape(*block.shape[:3], -1)))
        return result

    def _letters(self, k: int, basis: Basis, core: Array) -> Letters:
        """Only the functions that each pair of orders uses."""
        values = hermite.values(
            self._places(basis.fine.nodes[:, None])[:, k], core.shape[2] - 1, _DEVIATIONS
        )
        functions, parts = {}, []
        for orders, part in zip(_ORDERS, core.swapaxes(0, 1), strict=True):
            mixing = leading(part.swapaxes(0, 1).reshape(len(values), -1), 1e-10 * length(core))[0]
            functions[orders] = mixing.T @ values * self.unit[k] ** sum(orders)
            parts.append(mixing.T @ part)
        return Letters(functions, np.concatenate(parts, axis=1))


def of_form(form: Form) -> Series | None:
    """The series that a form was made of, if any."""
    weight = next(iter(form.linear), Term()).weight
    return weight.args[0] if weight.op == "user" and isinstance(weight.args[0], Series) else None


@cache
def _least_squares(ndim: int, degree: int) -> Array:
    return np.asarray(np.linalg.pinv(hermite.projection(ndim, degree, _DEVIATIONS)[2]), float)


class Fitter:
    """Fits series whose first `bent` axes have one total degree, and the others another. Both rise
    as needed, and are kept for the next fit.
    """

    def __init__(self, ndim: int, bent: int) -> None:
        self._counts, self._degrees = (bent, ndim - bent), [4, 2]

    def _fit(
        self, values: Callable[[Array], Array], degrees: list[int]
    ) -> tuple[Array, list[float]]:
        """The coefficients, and what each degree leaves."""
        rules = list(zip(self._counts, degrees, strict=True))
        (first, a, _), (second, b, _) = (hermite.projection(*rule, _DEVIATIONS) for rule in rules)
        points = hermite.pairs(first, second)
        found, errors = values(points).reshape(len(a), len(b), -1) * np.outer(a, b)[..., None], []
        if not np.isfinite(found).all():
            raise NotFiniteError("a coefficient is not defined under the solution")
        for rule in rules:
            flat = found.reshape(len(found), -1)
            fitted = _least_squares(*rule) @ flat
            errors.append(length(flat - hermite.projection(*rule, _DEVIATIONS)[2] @ fitted))
            found = fitted.reshape(-1, *found.shape[1:]).swapaxes(0, 1)
        return found, errors

    def __call__(self, matrices: Callable[[Array], Array], bounds: Array, tol: float) -> Series:
        """The series of `matrices` of ``(m, d)`` points within `bounds`, to an error of `tol` in
        its rates. Raises NotFiniteError if there is none within the limits.
        """
        middle, unit = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2 / _DEVIATIONS
        units = np.outer(np.append(unit, 1.0), np.append(unit, 1.0))
        degrees, seen = list(self._degrees), []
        while True:
            table, errors = self._fit(
                lambda places: matrices(middle + unit * places) / units, degrees
            )
            if max(errors) <= max(tol, _ROUNDOFF * length(table)):
                break
            worse = int(np.argmax(errors))
            degrees[worse] += 1 + degrees[worse] // 4
            counts = [math.comb(n + p, p) for n, p in zip(self._counts, degrees, strict=True)]
            large = max(counts) > _MOST_POLYNOMIALS or 8 * math.prod(counts) > _MOST_POINTS
            seen.append(max(errors))
            stalled = len(seen) > _PATIENCE and seen[-1] > seen[-1 - _PATIENCE] / 2
            if max(degrees) > _MOST_DEGREE or large or stalled:
                raise NotFiniteError("the equation's coefficients are too rough along the frame")
        self._degrees, powers = (
            degrees,
            hermite.pairs(*map(hermite.exponents, self._counts, degrees)),
        )
        table = table.reshape(len(powers), *units.shape)
        sizes = np.linalg.norm(table, axis=(1, 2))
        order = np.argsort(-sizes)
        kept = np.sort(order[: chop(sizes[order], tol)])
        return Series(middle, unit, powers[kept], table[kept], tol)
