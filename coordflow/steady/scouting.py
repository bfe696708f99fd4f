"""Where a steady solution lives, going by the rest points of the drift and by noisy paths.

All of this is rough. It gives the first box, frame and guess, and finds what is plainly hopeless.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordflow.adapt.grid.survey import far_summits
from coordflow.equations.coefficients import Coefficients
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array, finite, lyapunov
from coordflow.steady.problem import Problem

Mask = NDArray[np.bool_]

# Rest points are sought from boxes of these sizes, in units of the start's, from this many points
# in each: the first figure in few dimensions, where that is cheap.
_SCALES, _STARTS, _FEW = 4.0 ** np.arange(6), (48, 8), 6
# The search takes this many steps, each of at most this share of the distance from the middle.
_SEARCH_STEPS, _STRIDE = 60, 0.5
# A point is at rest once its step is below this, and two are the same within the second figure.
_AT_REST, _SAME = 1e-10, 1e-6
# A step counts as endless once it is this much slower than the drift.
_ENDLESS = 1e-9
_DIFFERENCE = 1e-7
# So many paths, and 4 more for each axis, take so many steps, of this share of the drift's time.
_PATHS, _PATH_STEPS, _PACE = 256, 300, 0.4
# Paths remember their well if their places halfway and at the end are correlated this much.
_REMEMBERED = 0.9
# Diffusion that has grown by this factor far out may hold the density without any drift.
_GROWN = 100.0
# A spread below this share of the largest is none.
_COLLAPSED = 1e-7
# The drift's slope is read at so many places. It is near detailed balance with this share of twist.
_LOOKS, _TWIST = 16, 0.2


class Survey(NamedTuple):
    """What the paths have shown, in physical coordinates."""

    #: ``(m, d)``: the ends of the paths that stayed.
    cloud: Array
    #: The place of each stable rest point, and its covariance by the drift's slope there.
    wells: list[tuple[Array, Array]]
    #: Whether there are wells that paths seldom leave.
    sticky: bool
    #: The axes along which nothing holds the paths, and whether the drift carries them off.
    loose: dict[int, bool]
    #: Whether the paths end on a set of lower dimension.
    collapsed: bool
    #: The affine map nearest to the drift on the cloud, ``(d, d + 1)``, and the mean diffusion.
    drift: Array
    diffusion: Array
    #: Whether the flow is near detailed balance.
    balanced: bool
    #: How fast the flow strains the cloud, as a rate.
    strain: float


def _high(values: Array, share: float) -> Any:
    """What this share of the rows stays below."""
    place = int(share * (len(values) - 1))
    return np.partition(values, place, axis=0)[place]


class Scout:
    """Follows the drift and the diffusion in units of the start's box, from its middle."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rng = problem, np.random.default_rng(0)
        grid, frame = problem.grid, problem.frame
        lower, upper = np.array(grid.bounds).T
        self.middle, self.units = (
            frame((lower + upper) / 2),
            np.abs(frame.gamma) @ (upper - lower) / 2,
        )
        walls = np.array([[wall is not None for wall in axis.walls] for axis in grid.axes])
        self.lower, self.upper = np.where(walls, [-1.0, 1.0], [-np.inf, np.inf]).T
        self.periodic, self._walled = np.array(grid.periodic), walls.any()
        self.bounded = self.periodic | walls.all(axis=1)
        # The drift is read thousands of times, so its terms are gathered by their coefficients.
        carried: dict[Node, Array] = defaultdict(lambda: np.zeros(problem.ndim))
        for term, factor in problem.terms.linear.items():
            if len(term.directions) == 1:
                carried[term.weight] -= factor * np.array(term.directions[0]) / self.units
        self._weights = [(weight, ex.uses(weight, "user")) for weight in carried]
        self._carried = np.reshape([*carried.values()], (-1, problem.ndim))

    def physical(self, places: Array) -> Array:
        return wrap(self.middle + self.units * places, self.problem.grid)

    def _at(self, places: Array) -> Coefficients:
        return Coefficients(self.problem.terms, self.physical(places))

    def velocity(self, places: Array) -> Array:
        at, values = self._at(places), np.empty((len(self._weights), len(places)))
        memo: dict[Any, Any] = {}
        for i, (weight, foreign) in enumerate(self._weights):
            values[i] = at.values(weight) if foreign else ex.evaluate(weight, at.points, memo)
        return values.T @ self._carried

    def diffusion(self, places: Array) -> Array:
        return np.nan_to_num(self._at(places).diffusion()) / np.outer(self.units, self.units)

    def _slopes(self, places: Array, velocity: Array) -> Array:
        (m, d), steps = places.shape, _DIFFERENCE * (1 + np.abs(places))
        steps = np.where(places + steps > self.upper, -steps, steps)
        moved = self.velocity((places[:, None] + steps[:, None] * np.eye(d)).reshape(-1, d))
        slopes = (moved.reshape(m, d, d) - velocity[:, None]) / steps[:, :, None]
        return finite(slopes.transpose(0, 2, 1))

    def _reach(self, places: Array) -> Array:
        return np.where(self.bounded, 1.0, 1 + np.abs(places))

    def _allowed(self, places: Array, velocity: Array) -> Mask:
        diagonal = self.diffusion(places).diagonal(axis1=1, axis2=2)
        return np.asarray((np.isfinite(velocity) & (diagonal >= 0)).all(axis=1))

    def starts(self) -> Array:
        d, problem = self.problem.ndim, self.problem
        count = _STARTS[d > _FEW]
        scales = np.where(self.bounded, 1.0, np.repeat(_SCALES, count)[:, None])
        places = self._reflected(scales * self.rng.uniform(-1, 1, scales.shape))
        marked = (far_summits(node, problem.grid, problem.frame) for node in problem.terms.weights)
        given = (np.vstack([problem.under[:count], *marked]) - self.middle) / self.units
        places = np.vstack([given[~self.gone(given).any(axis=1)], places])
        return places[self._allowed(places, self.velocity(places))]

    def _reflected(self, places: Array) -> Array:
        if not self._walled:
            return places
        places = np.where(places < self.lower, 2 * self.lower - places, places)
        places = np.where(places > self.upper, 2 * self.upper - places, places)
        return places.clip(self.lower, self.upper)

    def rest_points(self, places: Array) -> tuple[Array, Mask]:
        """Where ever longer implicit steps lead, and which of those places are at rest."""
        places, velocity, d = places.copy(), self.velocity(places), places.shape[1]
        paces, moving = np.full(len(places), np.nan), np.arange(len(places))
        for _ in range(_SEARCH_STEPS):
            here, speed = places[moving], velocity[moving]
            slopes, reach = self._slopes(here, speed), _STRIDE * self._reach(here)
            first = np.abs(slopes).sum(axis=2).max(axis=1) + np.abs(speed / reach).max(axis=1)
            pace = np.where(np.isnan(paces[moving]), 1.1 * first + 1e-300, paces[moving])
            step = np.linalg.solve(pace[:, None, None] * np.eye(d) - slopes, speed[:, :, None])
            there = (here + np.nan_to_num(step[:, :, 0]).clip(-reach, reach)).clip(
                self.lower, self.upper
            )
            new = self.velocity(there)
            # The step is too long if the velocity is not what the slope foretold.
            surprise = new - speed - (slopes @ (there - here)[:, :, None])[:, :, 0]
            good = np.linalg.norm(surprise, axis=1) <= 0.7 * np.linalg.norm(speed, axis=1)
            slight = np.abs((there - here) / reach).max(axis=1) <= _AT_REST
            good = (good | slight) & self._allowed(there, new)
            places[moving[good]], velocity[moving[good]] = there[good], new[good]
            paces[moving] = np.maximum(pace * np.where(good, 1 / 4, 8), 1e-12 * first + 1e-300)
            moving = moving[~(slight & (pace <= _ENDLESS * first + 1e-290))]
            if not len(moving):
                break
        return places, ~np.isin(np.arange(len(places)), moving)

    def wander(self, places: Array) -> tuple[Array, Array]:
        """Noisy paths by Heun's method: their places halfway and at the end.

        The steps of pilot paths suit the whole cloud, and would throw these out of a narrow well.
        """
        velocity, halfway, roots = self.velocity(places), places, np.zeros(0)
        stiffness = np.abs(np.linalg.eigvals(self._slopes(places[:16], velocity[:16]))).max()
        for count in range(_PATH_STEPS):
            if len(roots) != 1:
                values, vectors = np.linalg.eigh(self.diffusion(places))
                values = values * (values > 1e-14 * values[:, -1:])
                roots = vectors * np.sqrt(2 * values.clip(0))[:, None]
            reach = _STRIDE * self._reach(places)
            kicks = self.rng.normal(size=places.shape)
            kicks = kicks @ roots[0].T if len(roots) == 1 else (roots @ kicks[:, :, None])[:, :, 0]
            haste = _high((kicks / reach) ** 2 * 4 + np.abs(velocity) / reach, 0.9)
            if not (pace := max(stiffness / _PACE, haste.max())) > 0:
                break
            kicks = kicks / pace**0.5
            trial = self._reflected(places + (velocity / pace + kicks).clip(-reach, reach))
            ahead = self.velocity(trial)
            step = ((velocity + ahead) / 2 / pace + kicks).clip(-reach, reach)
            bends = np.linalg.norm(ahead - velocity, axis=1) / np.linalg.norm(
                trial - places, axis=1
            )
            stiffness = max(0.9 * stiffness, _high(np.where(np.isfinite(bends), bends, 0.0), 0.95))
            there = self._reflected(places + np.where(np.isnan(step), 0.0, step))
            new = self.velocity(there)
            good: Any = (
                np.isfinite(new).all(axis=1) if len(roots) == 1 else self._allowed(there, new)
            )
            good &= ~self.gone(places).any(axis=1)
            places, velocity = (
                np.where(good[:, None], *p) for p in ((there, places), (new, velocity))
            )
            halfway = places if count == _PATH_STEPS // 2 else halfway
        return halfway, places

    def gone(self, places: Array) -> Mask:
        """Which coordinates are as far out as the search began."""
        return (np.abs(places) > _SCALES[-1] / 2) & ~self.bounded

    def loose(self, places: Array) -> dict[int, bool]:
        result, usual = {}, self.diffusion(np.zeros_like(places[:1]))[0].diagonal()
        for k in np.flatnonzero((gone := self.gone(places)).any(axis=0)).tolist():
            far = places[gone[:, k]][:16]
            outward, spread = self.velocity(far)[:, k] * far[:, k], self.diffusion(far)[:, k, k]
            if (carried := bool((outward > 3 * spread).all())) or spread.max() <= _GROWN * usual[k]:
                result[k] = carried
        return result

    def character(self, places: Array) -> tuple[bool, float]:
        """Whether the flow is near detailed balance at these places, and its rate of strain."""
        slopes, diffusion = self._slopes(places, self.velocity(places)), self.diffusion(places)
        widths = np.sqrt(diffusion.mean(axis=0).diagonal())
        pulls = slopes @ diffusion / np.outer(widths, widths)
        twist = np.linalg.norm(pulls - pulls.transpose(0, 2, 1))
        rates = np.abs(np.linalg.eigvals(slopes).real).max(axis=1)
        return bool(twist <= _TWIST * np.linalg.norm(pulls)), float(np.mean(rates))

    def wells(self, places: Array) -> list[tuple[Array, Array]]:
        slopes, result = self._slopes(places, self.velocity(places)), []
        for slope, place in zip(slopes, places, strict=True):
            rates = -np.linalg.eigvals(slope).real
            if rates.min() > _SAME * rates.max() > 0:
                own = lyapunov(slope, -2 * self.diffusion(place[None])[0])
                result.append(
                    (self.physical(place[None])[0], own * np.outer(self.units, self.units))
                )
        return result


def survey(problem: Problem) -> Survey:
    """Look for the wells from far and near, and let paths spread from them."""
    scout, d = Scout(problem), problem.ndim
    own = (problem.under - scout.middle) / scout.units
    ends, resting = scout.rest_points(starts if len(starts := scout.starts()) else own)
    ends = (scout.physical(ends) - scout.middle) / scout.units
    loose, near = scout.loose(ends[resting]) if resting.any() else {}, ~scout.gone(ends).any(axis=1)
    # A search may circle for ever, as on a periodic axis. Then the paths set out from the start.
    found = ends[near & resting] if (near & resting).any() else own
    gaps = np.abs(found[:, None] - found).max(axis=2) < _SAME * (1 + np.abs(found).max(axis=1))
    found = found[~np.tril(gaps, -1).any(axis=1)]
    halfway, places = scout.wander(np.resize(found, (max(_PATHS + 4 * d, 4 * len(found)), d)))
    loose = scout.loose(places) | loose
    stayed = ~scout.gone(places).any(axis=1)
    halfway, places = (halfway[stayed], places[stayed]) if stayed.sum() > 2 * d + 2 else (own, own)
    halfway, places = ((scout.physical(p) - scout.middle) / scout.units for p in (halfway, places))
    before, after = halfway - halfway.mean(axis=0), places - places.mean(axis=0)
    memory = (before * after).sum(axis=0) > _REMEMBERED * (after**2).sum(axis=0)
    wells = scout.wells(found) if (near & resting).any() and found is not own else []
    spreads = np.linalg.svd(after, compute_uv=False) / len(after) ** 0.5
    cloud, at = scout.physical(places), Coefficients(problem.terms, scout.physical(places))
    fit = np.linalg.lstsq(np.column_stack([after, np.ones(len(after))]), at.velocity(), rcond=None)[
        0
    ].T
    slope = fit[:, :-1] / scout.units
    return Survey(
        cloud,
        wells,
        len(found) > 1 and bool(memory.any()),
        loose,
        bool(spreads[-1] <= max(_COLLAPSED * spreads[0], 10 * _AT_REST)),
        np.column_stack([slope, fit[:, -1] - slope @ cloud.mean(axis=0)]),
        at.diffusion().mean(axis=0),
        *scout.character(places[:_LOOKS]),
    )


def conserved(problem: Problem) -> Array | None:
    """The weights of a sum of the coordinates that neither drift nor diffusion changes, if any."""
    scout = Scout(problem)
    places = scout.rng.uniform(-1, 1, (_PATHS + 4 * problem.ndim, problem.ndim))
    rows = np.vstack([scout.velocity(places), *scout.diffusion(places[:32])])
    rows = rows[np.isfinite(rows).all(axis=1)]
    sizes = np.abs(rows).max(axis=0, initial=1e-300)
    _, values, directions = np.linalg.svd(rows / sizes, full_matrices=False)
    if values[-1] > 1e-12 * values[0]:
        return None
    weights = directions[-1] * (np.abs(directions[-1]) > 1e-8) / sizes / scout.units
    return weights / weights[np.abs(weights).argmax()]
