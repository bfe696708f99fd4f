"""Hold a step to the equations of its own means and covariances.

Over a step, a moment of the true solution changes by that moment of the integrated slope. A sweep's
bases do not hold the polynomials, so it keeps this balance only as far as it is accurate. Moments
weigh the faint tails, where the L² norm does not look and where small bases err most.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from coordflow.discretize.weak import AxisOperator, Discretised
from coordflow.fields.axes import Axis
from coordflow.kernels.linalg import Array

_ONE = np.ones((1, 1, 1))


class _Tested(NamedTuple):
    """An operator's core ``(R, letters, R')``, and what its letters make of a train's core, tested
    with 1, x and x²: ``(3, r, letters, r')``.
    """

    operator: Array
    core: Array

    def mirrored(self) -> _Tested:
        return _Tested(self.operator.transpose(2, 1, 0), self.core.transpose(0, 3, 2, 1))

    def after(self, rows: Array, power: int) -> Array:
        """Carry ``(count, R, r)`` rows over the axis."""
        rank, flat = rows.shape[2], self.operator.reshape(-1, self.operator.shape[2])
        moved = rows.reshape(-1, rank) @ self.core[power].reshape(rank, -1)
        return flat.T @ moved.reshape(len(rows), len(flat), -1)


def _tested(axis: AxisOperator, tests: Array, core: Array, acted_on: bool) -> _Tested:
    rows = (tests @ axis.matrices).transpose(1, 0, 2) if acted_on else tests[:, None]
    return _Tested(axis.core if acted_on else _ONE, rows[:, None] @ core)


def _moments(
    axes: Sequence[AxisOperator],
    tests: Sequence[Array],
    cores: Sequence[Array],
    acted_on: bool = False,
) -> Array:
    """``(d + 1, d + 1)``: the integrals of weighted cores, or of the operator's product with them,
    against all products of two among 1, x1, x2, … The `tests` stand for 1, x and x² on each axis.
    """
    train = [_tested(*each, acted_on) for each in zip(axes, tests, cores, strict=True)]
    ahead = [_ONE]
    for each in train[:0:-1]:
        ahead.append(each.mirrored().after(ahead[-1], 0))
    rows, result = _ONE, np.zeros((len(train) + 1,) * 2)
    for k, (each, rest) in enumerate(zip(train, ahead[::-1], strict=True), 1):
        result[k, :k] = result[:k, k] = rows.reshape(k, -1) @ each.mirrored().after(rest, 1).ravel()
        result[k, k] = np.vdot(each.after(rows[:1], 2), rest)
        rows = np.concatenate([each.after(rows, 0), each.after(rows[:1], 1)])
    result[0, 0] = rows[0].item()
    return result


def _powers(axis: Axis) -> Array:
    """``(3, n)``: 1, x and x² for weighted values, where x is the place in the box."""
    places = (axis.nodes - axis.nodes.mean()) / axis.length
    return (
        np.vander(places, 3, increasing=True).T * axis.weights / np.sqrt(axis.metric * axis.length)
    )


def _others(matrices: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
    """For each matrix of a chain, the product of those before it and of those after it."""
    before = accumulate(matrices[:-1], np.matmul, initial=np.ones(1))
    after = accumulate(matrices[:0:-1], lambda known, matrix: matrix @ known, initial=np.ones(1))
    return zip(before, [*after][::-1], strict=True)


def _carried(
    axes: Sequence[AxisOperator], powers: Sequence[Array], cores: Sequence[Array], time: float
) -> list[Array]:
    """What x and x² have become on average, once each axis's mean field has acted for this time.

    A steep flow near the faces undoes an error there long before the step ends.
    """
    masses = [each[0] @ core for each, core in zip(powers, cores, strict=True)]
    means, result = [], []
    for axis, each, core, (left, right) in zip(axes, powers, cores, _others(masses)):
        marginal = left @ (core @ right)
        means.append(axis.matrices @ marginal @ each[0] / (marginal @ each[0]) @ axis.core)
    for axis, each, (left, right) in zip(axes, powers, _others(means)):
        matrix = np.eye(each.shape[1]) - time * axis.dissipative(left @ (axis.core @ right))
        result.append(np.vstack([each[0], np.linalg.solve(matrix.T, each[1:].T).T]))
    return result


def imbalance(
    equation: Discretised,
    start: Sequence[Array],
    end: Sequence[Array],
    passed: Sequence[tuple[int, float, Sequence[Array]]],
    brief: float,
    fall: float = 0.0,
) -> float:
    """By how much the means and covariances at a density's `end` differ from those that its slope
    leads to, over their scale. What the flow undoes in a `brief` time counts for little.

    The stages, weights and states that the step has `passed` integrate that slope. They and the
    end lie on a path that was made to grow by ``exp(fall)``.
    """
    last, powers = equation.axes[-1], [_powers(basis.axis) for basis in equation.bases]
    tests, found = _carried(last, powers, end, brief), _moments(last, powers, end)
    reached = _moments(last, tests, end)
    led = _moments(last, tests, start)
    span = sum(weight for _, weight, _ in passed)
    for stage, weight, cores in passed:
        led += weight * _moments(equation.axes[stage], tests, cores, acted_on=True)
        if fall:
            led += weight * fall / span * _moments(last, tests, cores)
        if equation.source is not None:
            led += weight * _moments(
                last, tests, [equation.source[0][[stage]], *equation.source[1:]]
            )
    # What is missing in proportion to the density changes none of its statistics.
    missed = (led - led[0, 0] / reached[0, 0] * reached) / found[0, 0]
    centred = np.eye(len(found))
    centred[1:, 0] = -found[1:, 0] / found[0, 0]
    widths = np.sqrt(np.abs((centred @ found @ centred.T).diagonal() / found[0, 0]))
    return float(np.abs(centred @ missed @ centred.T / np.outer(widths, widths)).max())
