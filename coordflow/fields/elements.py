"""The polynomials of one piece of the unit interval, orthonormal under a Jacobi weight."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
import scipy
from numpy.polynomial import legendre

from coordflow.errors import require_memory
from coordflow.kernels.linalg import Array

#: The exponents of the weight ``s**a * (1 - s)**b``. Each is above -1.
Powers = tuple[float, float]
PLAIN: Powers = (0.0, 0.0)

# Beyond an element, a pole at the share g of its length slows Gauss's rule to exp(-4 √g) a node.
# So it takes this many over √g to reach roundoff, and gets no more than the second figure.
_SPARE_NODES, _MOST_SPARE = 10, 2000


def weight(places: Array, powers: Powers) -> Array:
    """The weight at places in [0, 1]. On a pole it has its value one roundoff away."""
    least = np.finfo(float).eps
    return places.clip(least) ** powers[0] * (1 - places).clip(least) ** powers[1]


def _jacobi(count: int, a: float, b: float) -> tuple[Array, Array]:
    """The recurrence for the weight ``(1 + z)**a * (1 - z)**b``, as `Element` holds it."""
    j = np.arange(1.0, count)
    total = 2 * j + a + b
    centres = np.append((a - b) / (a + b + 2), (a * a - b * b) / (total * (total + 2)))
    # At j = 1 the last ratio is 1, also where it reads 0 / 0.
    ratios = np.append(1.0, (j[1:] + a + b) / (total[1:] - 1))
    squares = 4 * j * (j + a) * (j + b) / (total**2 * (total + 1)) * ratios
    mass = 2 ** (a + b + 1) * scipy.special.beta(a + 1, b + 1)
    return centres, np.sqrt(np.append(mass, squares))


def _stieltjes(count: int, nodes: Array, masses: Array) -> tuple[Array, Array]:
    """The recurrence for a discrete measure."""
    centres, norms = np.zeros(count), np.zeros(count)
    before, now = np.zeros(len(nodes)), np.sqrt(masses)
    for j in range(count):
        norms[j] = math.sqrt(now @ now)
        now = now / norms[j]
        centres[j] = now @ (nodes * now)
        before, now = now, (nodes - centres[j]) * now - norms[j] * before
    return centres, norms


def _evaluated(recurrence: tuple[Array, Array], z: Array) -> Array:
    centres, norms = (part.tolist() for part in recurrence)
    table = np.zeros((len(centres) + 1, len(z)))
    table[0] = 1 / norms[0]
    for j in range(1, len(centres)):
        table[j] = ((z - centres[j - 1]) * table[j - 1] - norms[j - 1] * table[j - 2]) / norms[j]
    return table[:-1].T


def _gauss(recurrence: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Gauss's nodes on [-1, 1], their masses, and the polynomials there."""
    nodes = scipy.linalg.eigvalsh_tridiagonal(recurrence[0], recurrence[1][1:])
    table = _evaluated(recurrence, nodes)
    return nodes, 1 / np.sum(table**2, axis=1), table


class Element:
    """`count` polynomials on ``[start, end]``, orthonormal under `weight`.

    A function on the element is the weight times a polynomial, and is held by its values at Gauss's
    `nodes`. Their `masses` integrate the weight times a polynomial of twice the degree.
    """

    def __init__(self, start: float, end: float, count: int, powers: Powers) -> None:
        require_memory(3 * count * count, "a polynomial axis")
        self.start, self.end, self.count, self.powers = start, end, count, powers
        self._half = half = (end - start) / 2
        own = powers[0] * (start == 0), powers[1] * (end == 1)
        if own == powers:
            centres, norms = _jacobi(count, *own)
        else:
            gap = min(g for g, power in zip((start, 1 - end), powers) if g and power) / (2 * half)
            spare = math.ceil(min(_SPARE_NODES / math.sqrt(min(gap, 1.0)), _MOST_SPARE))
            z, masses, _ = _gauss(_jacobi(2 * count + spare, *own))
            smooth = weight(start + half * (1 + z), (powers[0] - own[0], powers[1] - own[1]))
            centres, norms = _stieltjes(count, z, masses * smooth)
        norms[0] *= half ** ((1 + sum(own)) / 2)
        #: ``norms[j] p_j = (z - centres[j - 1]) p_j-1 - norms[j - 1] p_j-2``, for z in [-1, 1].
        self._recurrence = centres, norms
        self._z, self.masses, self._table = _gauss(self._recurrence)
        self.nodes = start + half * (1 + self._z)

    def polynomials(self, places: Array) -> Array:
        """``(m, count)``, at places of the element."""
        return _evaluated(self._recurrence, ((places - self.start) / self._half - 1).clip(-1, 1))

    @cached_property
    def analysis(self) -> Array:
        """Takes a polynomial's values at the nodes to its coefficients."""
        return self._table.T * self.masses

    @cached_property
    def traces(self) -> Array:
        """``(2, count)``: takes them to its values at the two ends."""
        return self.polynomials(np.array([self.start, self.end])) @ self.analysis

    @cached_property
    def derivative(self) -> Array:
        """Takes them to those of its derivative, by the barycentric formula."""
        barycentric = self.masses * self._table[:, -1]
        gaps = self._z[:, None] - self._z + np.eye(self.count)
        matrix = barycentric / barycentric[:, None] / gaps / self._half
        return matrix - np.diag(matrix.sum(axis=1))

    def primitives(self, places: Array) -> Array:
        """``(m, count)``: the integrals of the weight times each polynomial, from the start."""
        places = np.append(places, self.start).clip(self.start, self.end)
        if self.powers == PLAIN:
            table = legendre.legvander((places - self.start) / self._half - 1, self.count)
            below = np.column_stack([-table[:, 0], table[:, :-2]])
            values = (table[:, 1:] - below) * np.sqrt(self._half / (4 * np.arange(self.count) + 2))
        else:
            a, b = np.add(self.powers, 1)
            vanishing = places**a * (1 - places) ** b
            whole = scipy.special.betainc(a, b, places) * scipy.special.beta(a, b)
            parts = vanishing[:, None] * self.polynomials(places)[:, :-1]
            values = np.column_stack([parts, whole]) @ self._antiderivatives
        return values[:-1] - values[-1]

    @cached_property
    def _antiderivatives(self) -> Array:
        """The integral of ``w p`` is ``s (1 - s) w q + c ∫w``, where the polynomial q and the
        number c solve ``s (1 - s) q' + (a (1 - s) - b s) q + c = p``, with the powers plus 1.
        """
        (a, b), s, table = np.add(self.powers, 1), self.nodes[:, None], self._table[:, :-1]
        images = s * (1 - s) * (self.derivative @ table) + (a * (1 - s) - b * s) * table
        system = self.analysis @ np.column_stack([images, np.ones(self.count)])
        return np.asarray(np.linalg.pinv(system, 1e-13), float)


element = lru_cache(maxsize=256)(Element)
