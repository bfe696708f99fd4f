"""One step as sweeps of local problems, in bases that change until they hold the whole step.

Each local problem starts from the step's start and runs forward over the whole step, between the
new bases behind it and the last sweep's ahead of it. So there is no splitting error, nothing runs
backward in time, and the change from one sweep to the next shows the error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.galerkin.discrete import Discretised
from coordflow.galerkin.local import LocalEquation, Path
from coordflow.galerkin.many.parts import Push, Side, Site, Stagewise, by_letter, opened
from coordflow.galerkin.sites import beside
from coordflow.galerkin.sweep import PESSIMISM, Round, stride_of
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array, chop, left_singular, length, r_factor
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import schmidt

import os
P = lambda k, v: float(os.environ.get(k, v))
_BOND = P('BOND', 0.5)
_FACTOR = P('FACTOR', 0.2)
_SOLVE = P('SOLVE', 0.1)
_NEW, _NEWSHARE = int(P('NEW', 3)), P('NEWSHARE', 0.2)
_FNEW = int(P('FNEW', 4))
_CONTR = P('CONTR', 0.1)
_MOST_DAMPING = 30.0
_SKETCH = 16


class Slope(NamedTuple):
    """What each letter of an axis acts on, in a few columns, ``(letters, n, columns)``."""

    parts: Array


def _unfolded(states: Array, k: int) -> Array:
    return np.moveaxis(states, k, 0).reshape(states.shape[k], -1)


def _leading(columns: Array, allowed: float, most: int | None = None) -> tuple[Array, float]:
    """The directions that hold the columns to within `allowed`, and the size of what is left."""
    if allowed > 1e-6 * length(columns):
        wide = len(columns) <= columns.shape[1]
        squares, vectors = np.linalg.eigh(columns @ columns.T if wide else columns.T @ columns)
        values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
        rank = chop(values, allowed, most)
        vectors = vectors[:, :rank]
        return (vectors if wide else np.linalg.qr(columns @ vectors)[0]), length(values[rank:])
    vectors, values = left_singular(columns)
    rank = chop(values, max(allowed, 1e-15 * values[0]), most)
    return vectors[:, :rank], length(values[rank:])


def _extended(basis: Array, columns: Array, allowed: float, most: int) -> Array:
    rest, room = columns - basis @ (basis.T @ columns), len(basis) - basis.shape[1]
    if not (room and length(rest) > max(allowed, 1e-13 * length(columns))):
        return basis
    new = _leading(rest, allowed, min(most, room))[0]
    return np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])


def _shapes(states: Array) -> Array:
    norms = np.linalg.norm(states.reshape(len(states), -1), axis=1)
    return states / np.maximum(norms, 1e-3 * norms[-1] or 1.0)[:, None, None, None]


def _means(left: Array, right: Array, state: Array) -> tuple[Array, Array]:
    """The mean of each part of the operator on either side, in a state of unit norm."""
    before, after = state.reshape(len(state), -1), state.reshape(-1, state.shape[2])
    return np.tensordot(left, before @ before.T, 2), np.tensordot(right, after.T @ after, 2)


class TrainStep:
    """A step of length `span` from the weighted cores `start`, to a relative error of `allowed`."""

    def __init__(
        self,
        stages: Sequence[Discretised],
        start: Sequence[Array],
        span: float,
        allowed: float,
        method: Tableau | None,
        seed: int = 0,
        rough: bool = False,
    ) -> None:
        self.stages, self.span, self.allowed, self.method = stages, span, allowed, method
        self.rough, self.rng, self.ndim = rough, np.random.default_rng(seed), len(start)
        self.unit = allowed / math.sqrt(self.ndim)
        form = schmidt(start)
        sources = {s: schmidt(each.source) for s, each in enumerate(stages) if each.source}
        pushed = span * max((source.norm for source in sources.values()), default=0.0)
        self.scale = max(form.norm, 1e-3 * pushed) or 1.0
        own = train.scale(form.right, 1 / self.scale)
        if sources:
            share = span / len(sources) / self.scale
            form = schmidt(train.add([own, *(train.scale(s.right, share) for s in sources.values())]))
        self.sites = []
        for k in range(self.ndim):
            pushes = {
                s: Push(
                    source.right[k] / (1.0 if k else self.scale),
                    source.values[k - 1] / self.scale if k else np.ones(1),
                    np.ones(source.right[k].shape[2]),
                )
                for s, source in sources.items()
            }
            centre = _unfolded(form.centre(k), 1) / (form.norm or 1.0)
            vectors = _leading(centre, _FACTOR * self.unit)[0]
            self.sites.append(Site([each.axes[k] for each in stages], own[k], pushes, vectors))
        self._open(train.scale(form.right, 1 / (form.norm or 1.0)))
        self.shift, self._rate, self._solved = 0.0, 0.0, False

    def _open(self, cores: Sequence[Array]) -> None:
        """Pass over the sites with bases that hold these right-orthonormal cores."""
        self.sides, self.mirrored, carry = [], False, np.ones((1, 1))
        left = Side.outermost(self.sites[0])
        for site, whole in zip(self.sites, cores, strict=True):
            self.sides.append(left)
            core = train.times_left(carry, train.times_mode(site.vectors.T, whole))
            site.basis, columns = core, core.reshape(-1, core.shape[2])
            if site is not self.sites[-1]:
                basis = _leading(columns, _FACTOR * self.unit)[0]
                site.basis, carry = basis.reshape(*core.shape[:2], -1), basis.T @ columns
                left = left.over(site, basis)
        self._turn(core[None])

    def _turn(self, states: Array) -> None:
        """Face the other way, with the states of the last site."""
        for site in self.sites:
            site.turn()
        self.sites.reverse()
        self.sides.reverse()
        self.mirrored, self.states = not self.mirrored, states.transpose(0, 3, 2, 1)

    def _looks(self, count: int) -> list[tuple[int, int]]:
        """The states at which slopes are taken, each with its stage."""
        last = len(self.stages) - 1
        return sorted({(count // 2, (last + 1) // 2), (count - 1, last)})

    def _lacking(self, left: Side, site: Site, right: Side, shapes: Array) -> tuple[Array, float]:
        """The directions of the axis that the states lack, with their sizes, and the total."""
        looks, vectors, columns = self._looks(len(shapes)), site.vectors, []
        for i, stage in looks:
            sides = left.operators[stage], site.operators[stage], right.operators[stage]
            parts = by_letter(*sides, shapes[i])
            images = (site.axes[stage].matrices @ vectors).transpose(1, 0, 2)
            columns.append(images.reshape(len(vectors), -1) @ parts.reshape(-1, parts.shape[2]))
            if (push := site.pushes.get(stage)) is not None:
                core = train.times_left(left.pushes[stage], push.core) * push.ahead
                columns.append(_unfolded(core, 1) / self._size)
        site.parts = parts
        slopes = np.hstack(columns) * (self.span / math.sqrt(len(looks)))
        slopes = slopes - vectors @ (vectors.T @ slopes)
        slopes = r_factor(slopes.T).T if slopes.shape[1] > len(slopes) else slopes
        before, after = _means(sides[0], sides[2], shapes[-1])
        matrix = -self.span * site.axes[-1].dissipative(before @ (sides[1] @ after))
        matrix.flat[:: len(matrix) + 1] += 1
        site.damping = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)[:2]
        damped = scipy.linalg.lapack.dgetrs(*site.damping, slopes)[0]
        return damped, max(length(damped), length(slopes) / _MOST_DAMPING)

    def _enriched(self, left: Side, site: Site, right: Side, states: Array) -> Array:
        """Give the axis the functions that the states call for. Returns the states in them."""
        columns, error = self._lacking(left, site, right, _shapes(states))
        allowed, known = _FACTOR * self.unit, site.vectors.shape[1]
        if error > allowed:
            most = _FNEW + known // 3
            goal = known + min(most, math.ceil(math.log(error / allowed, P('GAIN', 4))))
            vectors = _extended(site.vectors, columns, allowed * length(columns) / error, most)
            while known < vectors.shape[1] < goal:
                columns = scipy.linalg.lapack.dgetrs(*site.damping, vectors[:, known:])[0]
                known = vectors.shape[1]
                vectors = beside(vectors, columns, 0.0, goal - known)
            site.use(vectors)
        extra = site.vectors.shape[1] - states.shape[2]
        self._before = error
        return np.pad(states, ((0, 0), (0, 0), (0, extra), (0, 0)))

    def _local(self, left: Side, site: Site, right: Side) -> LocalEquation:
        operator, (start, pushes) = Stagewise(left, site, right, self.shift), left.joined(site)
        source = np.zeros((len(self.stages), operator.size)) if pushes else None
        for stage, push in pushes.items():
            source[stage] = (push @ right.pushes[stage].T).ravel()
        return LocalEquation(operator, (start @ right.start.T).reshape(operator.shape), source, None, None)

    def _solve(self, local: LocalEquation, guess: Array) -> Path | None:
        atol = _SOLVE * self.unit * self._size
        if self.method is None:
            return local.flow(self.span, atol)
        return local.collocated(self.method, self.span, atol, guess if self._solved else None)

    def _next_basis(self, left: Side, site: Site, right: Side, shapes: Array) -> tuple[Array, float]:
        """A basis before the next site: the states' span, and some directions of their slope."""
        count, a, m, b = shapes.shape
        weights = np.full(count, count**-0.5)
        columns = (shapes * weights[:, None, None, None]).reshape(count, a * m, b)
        basis, lost = _leading(np.hstack(columns), _BOND * self.unit)
        state, ahead = shapes[-1], right.operators[-1]
        # What the right side does beyond scaling, as a few uncorrelated parts.
        root = r_factor(state.reshape(-1, b)).T
        moved = ahead @ root
        moved = (moved - np.tensordot(moved, root, 2)[:, None, None] * root).reshape(len(ahead), -1)
        spread = r_factor(moved.T).T if self._solved else self._spread(ahead)
        slopes = opened(left.operators[-1], site.middle(len(self.stages) - 1), state)
        slopes = [(spread.T @ slopes).reshape(a * m, -1)]
        slopes += [push * site.pushes[s].ahead / self._size for s, push in left.joined(site)[1].items()]
        most = _NEW + int(_NEWSHARE * basis.shape[1])
        columns = self.span * np.hstack(slopes)
        if columns.shape[1] > 2 * most + 8:
            rest = columns - basis @ (basis.T @ columns)
            sketch = rest @ (rest.T @ (rest @ self.rng.normal(size=(rest.shape[1], most + 4))))
            sketch = np.linalg.qr(sketch)[0]
            columns = sketch @ r_factor((sketch.T @ rest).T).T
        return _extended(basis, columns, _BOND * self.unit, most), lost

    def _spread(self, ahead: Array) -> Array:
        return np.eye(len(ahead))

    def _sweep(self, solving: bool) -> Round | None:
        """Pass over the sites. `sides` lie ahead of them, and become those behind."""
        left, states = Side.outermost(self.sites[0]), self.states
        cores, seen, errors, worst, stride = [], [], [], 0.0, 0.0
        for i, site in enumerate(self.sites):
            right, self.sides[i] = self.sides[i], left
            if i:
                states = (states @ site.basis.reshape(len(site.basis), -1)).reshape(
                    *states.shape[:2], *site.basis.shape[1:]
                )
            self._size = length(states[-1]) or 1.0
            states = self._enriched(left, site, right, states)
            local = self._local(left, site, right)
            if solving:
                if (path := self._solve(local, states)) is None or not np.isfinite(path.states).all():
                    return None
                states, self._solved = path.states, True
                self._size = length(states[-1]) or 1.0
                error = (path.slow_error if self.rough else path.error) / PESSIMISM
                worst = max(worst, error / self._size)
                shapes = _shapes(np.concatenate([local.start[None], states]))
                stride = max(stride, stride_of(local.start, shapes[1:]))
                kept, lost = _leading(_unfolded(shapes, 2) / len(shapes) ** 0.5, _FACTOR * self.unit)
                site.use(site.vectors @ kept)
                states, shapes = kept.T @ states, kept.T @ shapes
                site.parts = kept.T @ site.parts if len(kept) == site.parts.shape[1] else kept[: site.parts.shape[1]].T @ site.parts
                errors.append(lost)
                rows = np.moveaxis(shapes[1:], 2, 1).reshape(len(states), kept.shape[1], -1)
                roots = [r_factor(row.T).T for row in rows]
                spreads = np.hstack(roots), roots[(len(roots) - 1) // 2], roots[-1]
                sketch = self.rng.choice([-1.0, 1.0], (site.parts.shape[2], _SKETCH)) / _SKETCH**0.5
                seen.append([*(site.vectors @ s for s in spreads), site.vectors @ (site.parts @ sketch)])
            else:
                slope = local.operator.at(0)(states[0].ravel()).reshape(states[0].shape)
                mean = float(slope.ravel() @ states[0].ravel()) / self._size**2
                self._rate = math.hypot(self._rate, self._before / self.span, length(slope - mean * states[0]))
                self._mean = mean
                shapes = np.stack([states[0], self.span * (slope - mean * states[0]) / max(1.0, self.span * length(slope - mean * states[0]))])
            if site is self.sites[-1]:
                site.basis = states[-1]
            else:
                basis, lost = self._next_basis(left, site, right, shapes if solving else shapes[::-1])
                errors.append(lost)
                site.basis, left = basis.reshape(*states.shape[1:3], -1), left.over(site, basis)
                states = basis.T @ states.reshape(len(states), len(basis), -1)
            cores.append(train.times_mode(site.vectors, site.basis))
        cores[-1] = cores[-1] * (self.scale * math.exp(self.shift * self.span))
        if self.mirrored:
            cores, seen = train.mirror(cores), seen[::-1]
        self._turn(states)
        columns = [list(column) for column in zip(*seen, strict=True)] or [[]] * 4
        return Round(cores, math.hypot(*errors), worst, stride, *columns)

    def rate(self) -> float:
        """The size of the slope at the start over the size of the start, without any source."""
        self._sweep(solving=False)
        return self._rate

    def created(self, found: Round, k: int) -> tuple[Array, Array]:
        """The wavenumbers above the band of axis k, and the squared relative slope in each."""
        last = self.stages[-1]
        axis = last.axes[k]
        waves, squares = axis.basis.beyond(axis.fluxes(found.slopes[k]))
        if last.source is not None and len(waves):
            squares += last.source_beyond(k) / (train.norm(found.cores) or self.scale) ** 2
        return waves, squares

    def rounds(self) -> Iterator[Round]:
        """Ever better solutions. It ends if a local problem fails, as when the step is too long."""
        self._sweep(solving=False)
        if not self.sites[0].pushes:
            self.shift = self._mean
        before, last = None, 1.0
        while (found := self._sweep(solving=True)) is not None:
            error = math.inf
            if before is not None:
                gap = train.norm(train.add([found.cores, train.scale(before.cores, -1.0)]))
                gap /= train.norm(found.cores) or 1.0
                error, last = math.hypot(found.space_error, gap * min(1.0, max(_CONTR, gap / last))), gap
                self.gap = gap
            else:
                last = found.stride
            yield found._replace(space_error=error)
            before = found
