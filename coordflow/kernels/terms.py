"""Tensor trains that are never formed: a train, or a structured operator applied to a term."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import require_memory
from coordflow.kernels.cores import Cores, ranks
from coordflow.kernels.linalg import Array

#: A linear map of one axis: None for the identity, a matrix, or a function of ``(n, m)`` arrays.
Action = Array | Callable[[Array], Array] | None

_ONE = np.ones((1, 1))


def act(action: Action, values: Array) -> Array:
    """Apply `action` along the first index of `values`."""
    if action is None:
        return values
    flat = values.reshape(len(values), -1)
    result = action @ flat if isinstance(action, np.ndarray) else action(flat)
    return result.reshape(values.shape)


class OperatorCore(NamedTuple):
    """One operator core, ``sum_m diag(coefficients[:, m, a, b]) @ actions[m]`` at bonds (a, b).

    `coefficients` is ``(n, m, R, R')``, or ``(1, m, R, R')`` if it does not vary along the axis.
    """

    coefficients: Array
    actions: tuple[Action, ...]

    def dense(self, n: int) -> Array:
        """The ``(R, n, n, R')`` core, for exchange with ttpy."""
        _, m, r, s = self.coefficients.shape
        require_memory(r * n * n * s, "a dense operator core")
        matrices = np.array([act(action, np.eye(n)) for action in self.actions])
        return np.einsum(
            "imab,mij->aijb", np.broadcast_to(self.coefficients, (n, m, r, s)), matrices
        )


def diagonal(cores: Sequence[Array]) -> list[OperatorCore]:
    """The operator that multiplies by a tensor, entry by entry."""
    return [OperatorCore(core.transpose(1, 0, 2)[:, None], (None,)) for core in cores]


class Train:
    """A formed tensor train as a term."""

    def __init__(self, cores: Sequence[Array]) -> None:
        self.cores = list(cores)
        self.ranks = self.typical_ranks = ranks(cores)
        self.shape = tuple(core.shape[1] for core in cores)
        self._matrix: Array | None = None

    def absorb(self, k: int, rows: Array, backward: bool = False) -> Array:
        """Core k times `rows` on its left bond (right if `backward`): ``(l, R) -> (n, l, R')``."""
        return rows @ self.cores[k].transpose((1, 2, 0) if backward else (1, 0, 2))

    def form(self) -> Cores:
        """The cores."""
        return self.cores

    def matrix(self) -> Array:
        """The values of a two-dimensional term."""
        if self._matrix is None:
            self._matrix = self.cores[0][0] @ self.cores[1][:, :, 0]
        return self._matrix


class Applied:
    """An operator times a term. A bond's index is (the term's, the operator's) in C order."""

    def __init__(self, operator: Sequence[OperatorCore], inner: Term) -> None:
        self.operator, self.inner = operator, inner
        self.shape: tuple[int, ...] = inner.shape
        own = (1, *(core.coefficients.shape[3] for core in operator))
        self.ranks: tuple[int, ...] = tuple(a * b for a, b in zip(own, inner.ranks, strict=True))
        self.typical_ranks: tuple[int, ...] = inner.typical_ranks
        self._stacks: dict[int, Array] = {}

    def _stack(self, k: int, train: Train) -> Array:
        """Every action applied to core k, ``(n, m, r, r')``: cheaper than acting on the sketch."""
        if k not in self._stacks:
            core = train.cores[k].transpose(1, 0, 2)
            acted = [act(action, core) for action in self.operator[k].actions]
            self._stacks[k] = acted[0][:, None] if len(acted) == 1 else np.stack(acted, axis=1)
        return self._stacks[k]

    def absorb(self, k: int, rows: Array, backward: bool = False) -> Array:
        """Core k times `rows` on its left bond (right if `backward`): ``(l, R) -> (n, l, R')``."""
        coefficients, actions = self.operator[k]
        if backward:
            coefficients = coefficients.swapaxes(2, 3)
        n, count, (_, m, own, new) = self.shape[k], len(rows), coefficients.shape
        rows = rows.reshape(count, -1, own).transpose(2, 0, 1).reshape(own * count, -1)
        if isinstance(self.inner, Train):
            stack = self._stack(k, self.inner)
            acted = rows @ (stack.swapaxes(2, 3) if backward else stack)
        else:
            plain = self.inner.absorb(k, rows, backward)
            acted = (
                act(actions[0], plain) if m == 1 else np.stack([act(a, plain) for a in actions], 1)
            )
        acted, coefficients = acted.reshape(n, m * own, -1), coefficients.reshape(-1, m * own, new)
        mixed = (
            acted.swapaxes(1, 2) * coefficients
            if m * own == 1
            else acted.swapaxes(1, 2) @ coefficients
        )
        return mixed.reshape(n, count, -1)

    def form(self) -> Cores:
        """The cores, whose ranks are the products of the ranks."""
        cores = []
        for k, n in enumerate(self.shape):
            require_memory(self.ranks[k] * n * self.ranks[k + 1], "the formed product")
            cores.append(self.absorb(k, np.eye(self.ranks[k])).transpose(1, 0, 2))
        return cores

    def matrix(self) -> Array:
        """The values of a two-dimensional term."""
        first, second = self.operator
        if isinstance(self.inner, Train) and self.ranks[1] <= max(self.shape):
            return self.absorb(0, _ONE)[:, 0] @ self.absorb(1, _ONE, backward=True)[:, 0].T
        values, total = self.inner.matrix(), np.zeros(self.shape)
        left, right = (np.abs(core.coefficients).sum(axis=0) for core in self.operator)
        used = left[:, 0] @ right[:, :, 0].T
        for j, column_action in enumerate(second.actions):
            half = act(column_action, values.T).T
            for i, row_action in enumerate(first.actions):
                if used[i, j]:
                    weight = first.coefficients[:, i, 0] @ second.coefficients[:, j, :, 0].T
                    total += weight * act(row_action, half)
        return total


Term = Train | Applied

#: A linear combination of terms on one grid.
Sum = Sequence[tuple[float, Term]]
