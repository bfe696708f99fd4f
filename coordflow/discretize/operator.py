"""The linear terms of an equation as one train, over a small alphabet on each axis.

A letter is ``∂^a f(y) ∂^b`` in weak form. The train's first bond counts the times at which the
terms were taken, so that one train serves all the stages of a step.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from coordflow.discretize.basis import Basis, derivatives, stopping
from coordflow.discretize.tables import ONE, Piece, Table
from coordflow.fields.axes import Axis
from coordflow.fields.walls import Flux, stopped
from coordflow.kernels.cores import Cores, add, times_left
from coordflow.kernels.linalg import Array, chop, leading, left_singular, length, svd
from coordflow.kernels.rounding import round_cores

Orders = tuple[int, int]

_EXACT = 1e-14
# Before the sum is rounded, each term may lose this share of tol at a bond.
_EARLY = 0.1


class Word(NamedTuple):
    """A term in the frame's coordinates, with one factor for each time.

    `directions` is ``(count, d)``, and the first `outer` of them act outside the coefficient.
    """

    factors: Array
    directions: Array
    outer: int
    table: Table
    #: For a term at the faces of an axis: that axis, and what stands in for its orders.
    loss: tuple[int, Orders] | None = None
    #: As in `Term`.
    flux: Flux = Flux.DIVERGENCE


class Letters(NamedTuple):
    """One axis of an operator: `core` is ``(R, letters, R')``, over the `functions` ``(f, q)`` of
    each pair of orders in turn.
    """

    functions: dict[Orders, Array]
    core: Array

    def groups(self) -> Iterator[tuple[Orders, Array, slice]]:
        """Each pair of orders, its functions, and their place among the letters."""
        start = 0
        for orders, functions in self.functions.items():
            yield orders, functions, slice(start, start + len(functions))
            start += len(functions)

    def mirrored(self) -> Letters:
        return Letters(self.functions, self.core.transpose(2, 1, 0))


def joined(first: list[Letters], second: list[Letters]) -> list[Letters]:
    """The sum of two trains, or the first if the second is empty."""
    if not second:
        return first
    alphabets = []
    own: Cores = []
    other: Cores = []
    for a, b in zip(first, second, strict=True):
        groups = [(g, i) for i, each in enumerate((a, b)) for g in each.groups()]
        groups.sort(key=lambda entry: entry[0][0])
        by_orders = itertools.groupby((g for g, _ in groups), key=lambda group: group[0])
        alphabets.append({orders: np.vstack([g[1] for g in same]) for orders, same in by_orders})
        owners = np.concatenate([np.full(len(g[1]), i) for g, i in groups])
        places = np.concatenate([np.arange(g[2].start, g[2].stop) for g, _ in groups])
        for i, (cores, core) in enumerate(((own, a.core), (other, b.core))):
            cores.append(np.zeros((len(core), len(owners), core.shape[2])))
            cores[-1][:, owners == i] = core[:, places[owners == i]]
    return [*map(Letters, alphabets, add([own, other]))]


@cache
def _moves(count: int, outer: int) -> list[tuple[Orders, list[int], list[int], list[int]]]:
    """For each set of derivatives that an axis may take: its orders, its members, and the sets
    already taken before and after it, as bit masks.
    """
    moves = []
    for taken in range(2**count):
        members = [i for i in range(count) if taken >> i & 1]
        before = [state for state in range(2**count) if not state & taken]
        outside = sum(i < outer for i in members)
        orders = outside, len(members) - outside
        moves.append((orders, members, before, [state | taken for state in before]))
    return moves


def _span(word: Word) -> tuple[int, int]:
    axes = [*word.table, *np.flatnonzero(word.directions.any(axis=0)).tolist()] or [0]
    return min(axes), max(axes)


def _alphabet(basis: Basis, pieces: list[Piece], tol: float) -> tuple[Array, dict[int, Array]]:
    """Functions of unit mean square that span the pieces' well within `tol`, and the coordinates of
    each block of functions in them, by its id. The powers of the position go by the id of None.
    """
    degree = max([2, *(piece.core.shape[1] for piece in pieces if piece.functions is None)])
    blocks = {id(None): np.vander(basis.position, degree, increasing=True)}
    blocks |= {id(p.functions): p.functions for p in pieces if p.functions is not None}
    weighed = {id(p.functions): p.weighed for p in pieces if p.weighed is not None}
    kept = [block for key, block in blocks.items() if key not in weighed]
    if weighed:
        kept.append(leading(np.hstack(list(weighed.values())), max(_EARLY * tol, _EXACT))[0])
    joined = np.hstack(kept)
    functions, values = left_singular(joined / np.linalg.norm(joined, axis=0))
    functions, count = functions[:, : chop(values, _EXACT * values[0])], len(joined)
    return functions * count**0.5, {key: functions.T @ b / count**0.5 for key, b in blocks.items()}


def _at_wall(orders: Orders, axis: Axis, flux: Flux) -> Orders:
    """A lone derivative drops its flux at the faces that stop it."""
    sides = stopped(axis.walls, flux)
    if orders == (1, 0) and not all(sides):
        return stopping(sides), 0
    return (0, stopping(sides)) if orders == (0, 1) and any(sides) else orders


def _rows(
    word: Word, k: int, bounds: tuple[int, int], carry: Array, axis: Axis, places: dict[int, Array]
) -> dict[Orders, Array]:
    """The word from axis k on, for each pair of orders: ``(states, r, f, R')``.

    `carry` is ``(states, r', R')``, where a state is the set of derivatives taken so far.
    """
    core, functions, _ = word.table.get(k, ONE)
    weighted = places[id(functions)][:, : core.shape[1]] @ core
    ahead = weighted[None] @ carry[:, None]
    slopes, result = (word.directions[:, k] * axis.bandwidth).tolist(), {}
    for orders, members, before, after in _moves(len(slopes), word.outer):
        factor = 1.0
        for i in members:
            factor *= slopes[i]
        if k == bounds[0]:
            before, after = before[:1], after[:1]
        if factor and (k < bounds[1] or after[-1] == len(carry) - 1):
            if word.loss is not None and word.loss[0] == k:
                orders = word.loss[1]
            elif axis.polynomial:
                orders = _at_wall(orders, axis, word.flux if 0 in members else Flux.NONE)
            if orders not in result:
                result[orders] = np.zeros((1 if k == bounds[0] else len(carry), *ahead.shape[1:]))
            result[orders][before] += factor * ahead[after]
    return result


def _in_flux_form(
    parts: dict[Orders, Array], basis: Basis, functions: Array, powers: Array
) -> None:
    """Rewrite the sawtooth in a coefficient of a second derivative, which is unstable at a seam.

    Inside the box, ``∂²(p u) = ∂(p ∂u) + ∂(p' u)`` and ``p ∂²u = ∂(p ∂u) - p' ∂u``.
    """
    rises = (1.5 * (functions[-1] - functions[0]) - 0.5 * (functions[-2] - functions[1])) / 2
    for second, first, sign in (((2, 0), (1, 0), 1), ((0, 2), (0, 1), -1)):
        if second in parts:
            slope = (rises @ parts[second])[:, None]
            line, level = slope * powers[:, 1, None], slope * powers[:, 0, None]
            parts[second] = parts[second] - line
            parts[1, 1] = parts.get((1, 1), 0.0) + line
            scale = sign * 2 / basis.axis.length / basis.axis.bandwidth
            parts[first] = parts.get(first, 0.0) + scale * level


def _letters(parts: dict[Orders, Array], basis: Basis, functions: Array) -> Letters:
    """Keep, for each pair of orders, only the functions that it uses."""
    kept, cores, floor = {}, [], _EXACT * max(length(part) for part in parts.values())
    for (outer, inner), part in parts.items():
        if length(part) >= floor:
            mixing, values = left_singular(part.transpose(1, 0, 2).reshape(part.shape[1], -1))
            mixing = mixing[:, : chop(values, floor)].T
            kept[outer, inner] = (
                mixing
                @ functions.T
                / basis.axis.bandwidth ** (derivatives(outer) + derivatives(inner))
            )
            cores.append(mixing @ part)
    return Letters(kept, np.concatenate(cores, axis=1))


def _left_norms(table: Table, k: int) -> Array:
    """About the norms of a coefficient's parts before axis k, for each direction of the bond."""
    gram = np.ones((1, 1))
    for core in (table[j].core for j in sorted(table) if j < k):
        gram = core.reshape(-1, core.shape[2]).T @ times_left(gram, core).reshape(-1, core.shape[2])
    return np.sqrt(np.abs(gram.diagonal()))


def _scaled(block: Array, lefts: Array | None) -> Array:
    """A block's rows at unit norm, or with `lefts` at their shares of a unit coefficient."""
    rows = block.reshape(-1, 1 if lefts is None else len(lefts), np.prod(block.shape[-3:]))
    rows = rows if lefts is None else rows * lefts[:, None]
    sizes = np.linalg.norm(rows, axis=(1, 2), keepdims=True)
    return (rows / np.where(sizes, sizes, 1.0)).reshape(-1, rows.shape[2])


def _row_basis(rows: Array, tol: float) -> Array:
    """Orthonormal rows that span these, exactly or well within `tol`."""
    if tol:
        return leading(rows.T, max(_EARLY * tol, _EXACT))[0].T
    _, values, right = svd(rows)
    return right[: chop(values, _EXACT * values[0])]


def assemble(
    words: Sequence[Word], bases: Sequence[Basis], times: int, tol: float
) -> list[Letters]:
    """The sum of the words, rounded to `tol`.

    From the last axis to the first, a bond has a row for the identity, rows for the words that it
    cuts, and a row at each time for the sum of those behind it. So the work follows the words'
    lengths. Derivatives count in units of the bandwidth, where all letters have a like size.
    """
    words = [word for word in words if word.directions.any(axis=1).all()]
    bounds, crossing = [_span(word) for word in words], defaultdict(list)
    for i, (first, last) in enumerate(bounds):
        for k in range(first, last + 1):
            crossing[k].append(i)
    identity, done, carries = np.ones(1), np.zeros((times, 1)), {}
    cores, alphabets = [], []
    for k, basis in reversed(list(enumerate(bases))):
        pieces = [words[i].table.get(k, ONE) for i in crossing[k]]
        functions, places = _alphabet(basis, pieces, tol)
        one, rows = places[id(None)][:, :1], {}
        for i in crossing[k]:
            if k == bounds[i][1]:
                carries[i] = np.zeros((2 ** len(words[i].directions), 1, len(identity)))
                carries[i][-1] = identity
            rows[i] = _rows(words[i], k, bounds[i], carries.pop(i), basis.axis, places)
        orders = sorted({(0, 0), *itertools.chain(*rows.values())})
        shape = len(orders), len(one), len(identity)
        head, blocks = np.zeros((1 + times, *shape)), {}
        head[:, orders.index((0, 0))] = one * np.vstack([identity, done])[:, None]
        for i, parts in rows.items():
            block = np.zeros((*next(iter(parts.values())).shape[:2], *shape))
            for pair, part in parts.items():
                block[:, :, orders.index(pair)] = part
            if k == bounds[i][0]:
                head[1:] += np.multiply.outer(words[i].factors, block[0, 0])
            else:
                blocks[i] = block
        matrix = np.vstack([b.reshape(-1, head[0].size) for b in (head, *blocks.values())])
        if k:
            lefts = {i: _left_norms(words[i].table, k) for i in blocks} if tol else {}
            scaled = [_scaled(block, lefts.get(i)) for i, block in [(-1, head), *blocks.items()]]
            right = _row_basis(np.vstack(scaled), tol)
            carry, start = matrix @ right.T, 1 + times
            identity, done = carry[0], carry[1:start]
            for i, block in blocks.items():
                count = block.shape[0] * block.shape[1]
                carries[i] = carry[start : start + count].reshape(*block.shape[:2], -1)
                start += count
        else:
            right = matrix[1:]
        cores.append(right.reshape(len(right), -1, shape[2]))
        alphabets.append((orders, functions, places[id(None)]))
    head, *cores = round_cores([np.eye(times)[None], *cores[::-1]], max(tol, _EXACT)).cores
    cores[0] = np.tensordot(head[0], cores[0], 1)
    result = []
    for basis, core, (orders, functions, powers) in zip(bases, cores, alphabets[::-1], strict=True):
        split = dict(zip(orders, np.split(core, len(orders), axis=1), strict=True))
        if basis.seam and basis.size > 1:
            _in_flux_form(split, basis, functions, powers)
        result.append(_letters(split, basis, functions))
    return result
