"""The slowest modes of one core between fixed bases, by Davidson's method.

A flow is far from symmetric, so a search space shows it with slow modes that it does not have. They
give themselves away by their residuals, which therefore count against them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coordflow.integrate import damped
from coordflow.integrate.damped import Damped, Map, Tuned
from coordflow.kernels.linalg import Array, Indices, qr
from coordflow.kernels.radau import Complex

# Up to this many unknowns, all eigenvalues are computed.
_DIAGONALISED = 120
# The search space keeps this many vectors for each mode, and so many besides.
_FOR_EACH, _BESIDES = 6, 40
# After this many steps the preconditioner is too weak alone. An iteration then improves on it, to
# this share of the residual or for this many products.
_PLAIN_STEPS, _INNER_SHARE, _INNER_PRODUCTS = 6, 1e-2, 30
# The search also follows this many candidates that may yet turn out to be slower.
_RIVALS = 2
# An inverse serves the frequencies within this share of the usual rate, or of the mode's own.
_OFF_TUNE = 0.5
# A row adds nothing to a basis below this share of its norm.
_DEPENDENT = 1e-10


class Search(NamedTuple):
    """How so many `modes` are sought. `atols` gives their allowed errors from their eigenvalues."""

    modes: int
    #: The usual rate of the equation.
    rate: float
    atols: Callable[[Complex], Array]
    #: The search ends once the errors have fallen by this factor, or after so many steps.
    gain: float
    steps: int
    #: Whether the operator is nearly symmetric, so that no projection makes a mode slower.
    symmetric: bool


def _first(values: Complex, scores: Any, count: int) -> Indices:
    """The places of the `count` highest scores, or of one more to complete a pair."""
    order = np.lexsort((-values.imag, np.abs(values.imag), -scores))
    count = min(count, len(order))
    return order[: count + (values[order[count - 1]].imag > 0)]


def _span(values: Complex, vectors: Complex, chosen: Indices) -> tuple[Complex, Array]:
    order = chosen[_first(values[chosen], values[chosen].real, len(chosen))]
    columns = np.where(values[order].imag < 0, vectors[:, order].imag, vectors[:, order].real)
    return values[order].astype(complex), qr(columns)[0]


def slowest(matrix: Array, count: int) -> tuple[Complex, Array]:
    """The rightmost `count` eigenvalues, or one more to complete a pair, and orthonormal columns
    of which each leading few span the modes of as many.
    """
    values, vectors = np.linalg.eig(matrix)
    return _span(values, vectors, _first(values, values.real, count))


class _Space:
    """Orthonormal rows and their images, and both after the preconditioner `rough`."""

    def __init__(self, product: Map, rough: Map, size: int) -> None:
        self._product, self._rough = product, rough
        self.parts = np.zeros((4, 0, size))

    def extend(self, rows: Array) -> bool:
        """Add what is new in the rows, and tell whether there was any."""
        basis = self.parts[0]
        for _ in range(2):
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
            _, values, rows = np.linalg.svd(rows - (rows @ basis.T) @ basis, full_matrices=False)
            if not len(rows := rows[values > _DEPENDENT]):
                return False
        both = np.vstack([rows, self._product(rows)])
        new = np.reshape([both, self._rough(both)], (4, *rows.shape))
        self.parts = np.concatenate([self.parts, new], axis=1)
        return True

    def doubts(self, values: Complex, vectors: Complex) -> Array:
        """About how far each eigenvalue of the projection may be from a true one."""
        smooth = self.parts[2:].reshape(-1, self.parts.shape[2])
        weights = [np.vstack([-values * vectors, vectors]), np.vstack([vectors, 0 * vectors])]
        gram = smooth @ smooth.T
        residuals, sizes = (np.abs((w.conj() * (gram @ w)).sum(axis=0)) for w in weights)
        # The two of a pair follow each other, and must not be parted by roundoff.
        return np.sqrt(residuals / sizes)[np.arange(len(values)) - (values.imag < 0)]


class _Corrector:
    """Turns the residual of a mode into a new direction, by an inverse at the mode's frequency."""

    def __init__(self, product: Map, tuned: Tuned, rate: float) -> None:
        self._product, self._tuned, self._rate = product, tuned, rate
        self.inverses = {0.0: tuned(0.0)}

    def __call__(self, residual: Any, value: complex, iterate: bool) -> list[Array]:
        frequency = min(self.inverses, key=lambda known: abs(known - value.imag))
        if abs(frequency - value.imag) > _OFF_TUNE * max(self._rate, abs(value.real)):
            self.inverses[frequency := value.imag] = self._tuned(value.imag)
        inverse, real = self.inverses[frequency], damped.SHIFT * self._rate + max(value.real, 0.0)
        shift = complex(real, frequency) if frequency else real

        def corrected(row: Any) -> Any:
            row = inverse(row)
            goal = _INNER_SHARE * float(np.linalg.norm(row))
            return damped.gmres(shifted, row, goal, _INNER_PRODUCTS)[0] if iterate else row

        def shifted(row: Any) -> Any:
            if not frequency:
                return inverse(shift * row - self._product(row))
            images = self._product(np.array([row.real, row.imag]))
            return inverse(shift * row - images[0] - 1j * images[1])

        if frequency:
            return [(new := corrected(residual)).real, new.imag]
        return [corrected(part) for part in (residual.real, residual.imag)[: 1 + bool(value.imag)]]


def modes(
    operator: Damped, block: Array, search: Search, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Orthonormal cores that span the `slowest` modes, and the operator on them.

    The search sets out from the `block` and from noise, which no symmetry constrains.
    """
    size, plain, count = operator.size, operator.at(0), search.modes
    old = qr(block.reshape(-1, size).T)[0].T

    def product(rows: Array) -> Array:
        if not operator.dampings:
            return plain(rows)
        return plain(rows) - operator.damping(rows - rows @ old.T @ old)

    if size <= max(_DIAGONALISED, *operator.shape):
        rows = slowest(product(np.eye(size)).T, count)[1].T
        return rows.reshape(-1, *operator.shape), rows @ product(rows).T
    corrector = _Corrector(product, operator.preconditioner(block[0], search.rate), search.rate)
    space, goal = _Space(product, rough := corrector.inverses[0.0], size), 0.0
    noise = rough(rough(rng.normal(size=(2, size))))
    space.extend(old)
    space.extend(np.vstack([noise, operator.candidates(block[0], count)]))
    for step in range(search.steps):
        basis, images, smooth, smooth_images = space.parts
        values, vectors = np.linalg.eig(small := basis @ images.T)
        scores = values.real - (0.0 if search.symmetric else space.doubts(values, vectors))
        chosen = _first(values, scores, count)
        chosen = chosen[_first(values[chosen], values[chosen].real, len(chosen))]
        found, kept = _span(values, vectors, chosen)
        rows, matrix = kept.T @ basis, kept.T @ small @ kept
        errors = np.linalg.norm(kept.T @ smooth_images - (kept @ matrix).T @ smooth, axis=1)
        errors = errors / search.atols(found)
        goal = goal or max(1.0, search.gain * errors.max())
        if errors.max() <= goal:
            break
        rivals = np.setdiff1d(np.flatnonzero(values.real > found[-1].real), chosen)
        rivals = rivals[_first(values[rivals], scores[rivals], _RIVALS)] if len(rivals) else rivals
        # The second of a pair follows the first, and shares its vector.
        unsettled = np.unique((chosen - (found.imag < 0))[errors > goal / 2])
        new = []
        for i in [*unsettled, *rivals[values[rivals].imag >= 0]]:
            weights = np.array([vectors[:, i], values[i] * vectors[:, i]])
            parts = [part[0] @ images - part[1] @ basis for part in (weights.real, weights.imag)]
            new += corrector(parts[0] + 1j * parts[1], complex(values[i]), step >= _PLAIN_STEPS)
        if len(basis) > _BESIDES + _FOR_EACH * count:
            best = np.union1d(_first(values, scores, len(basis) // 2), rivals)
            space.parts = _span(values, vectors, best)[1].T @ space.parts
        if not space.extend(np.array(new)):
            break
    return rows.reshape(-1, *operator.shape), matrix
