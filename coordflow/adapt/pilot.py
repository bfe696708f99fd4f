"""Pilot paths: a few hundred sample paths show where a density's rare tails will go.

A tail that is nothing in the L² norm may carry much of a variance, as when a little mass crosses a
barrier or falls behind. Noise `heat` times as strong turns a chance P into about ``P**(1/heat)``,
so *hot* paths go wherever mass that matters does. *Cold* paths have the true noise, and give the
density's width. Where the hot ones get much further than a Gaussian's would, they are *strays*: the
box has to cover them, and the steps have to be the more accurate the further out they end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from coordflow.adapt.grid.extents import Extent
from coordflow.adapt.moments import Summary
from coordflow.adapt.rates import looks
from coordflow.discretize.quadratic import is_affine
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING, folded
from coordflow.kernels.linalg import Array, Mask, finite
from coordflow.run.forms import RunForms
from coordflow.run.state import RunState
from coordflow.watch import busy

# The numbers of paths, and of hot ones that may lie beyond what counts as their extent.
COLD, HOT, _SPARE = 128, 384, 2
#: Paths look for chances down to this share of tol, and out to the root of as many deviations.
RAREST = 1e-4
# Paths stray if they get this many times as far as those of a Gaussian. Less may be chance.
_STRAY = 1.4
# Paths take between so many steps, in each of which the drift's bending may move them so many
# widths.
_FEWEST_STEPS, _MOST_STEPS, _BENT = 16, 64, 0.3
# The weight of a step's end in its affine part. Above a half, stiff directions settle.
_IMPLICIT = 0.55
# Paths that had to hurry serve for at least so many steps of the run.
_PATIENCE = 8
# Mass that is too rare for the paths may get to a place in this many times less time than they do.
_EARLIER = 3
# A tail that the paths have missed gets a face that is so many times as far from the mean.
_FURTHER = 1.4
# Paths from one place are spread by this share of a cloud.
_TIGHT = 1e-4
# Each leg of an open-ended journey lasts so many times as long as the last. There are at most so
# many, and the first covers one part in so many of the box.
_LONGER, _LEGS, _PARTS = 8.0, 16, 16
# Paths have settled once a leg moves their means and widths by less than this share of those.
_SETTLED = 0.4
# The extent of a Gaussian's paths, in its deviations.
_USUAL = -float(ndtri((_SPARE + 1) / HOT))


class Cloud(NamedTuple):
    """The paths at one time: ``(count, d)`` physical points, the cold ones first."""

    time: float
    points: Array
    #: The most that the hot paths have had so far.
    heat: float

    #: Whether the equation's clock has run ahead of the paths' own.
    hurried: bool = False
    #: Where paths have been absorbed in the last step.
    absorbed: Array = np.zeros(0)

    def marks(self, periodic: Sequence[bool]) -> tuple[Array, Array]:
        """``(2, d, d)``: the hot paths that mark the lower and the upper extent on each axis. Also
        ``(2, d)``: their distances over that from which they would be strays.
        """
        cold, hot, ranks = self.points[:COLD], self.points[COLD:], [_SPARE, HOT - 1 - _SPARE]
        # A stray or two among the cold paths is chance, and would feign a wide density.
        cold = cold.clip(*np.sort(cold, axis=0)[[_SPARE, -1 - _SPARE]])
        (centre, widths), ways = _spread(cold), np.outer([-1, 1], np.logical_not(periodic))
        gaps = hot[np.argpartition(hot, ranks, axis=0)[ranks]] - centre
        deviations = ways * gaps.diagonal(axis1=1, axis2=2) / widths
        shares = 1 / np.fmax(deviations * RAREST**0.5, 1.0)
        ratios = finite(shares * deviations) / (_STRAY * _USUAL * self.heat**0.5)
        return centre + gaps * shares[..., None], ratios


def _spread(points: Array) -> tuple[Array, Array]:
    """The means and the deviations, of which none is zero."""
    shares = np.full(len(points), 1 / len(points))
    centre = shares @ points
    return centre, np.sqrt(shares @ (points - centre) ** 2) + 1e-300


def _heat(level: float) -> float:
    """That which brings a Gaussian's tail of this chance to the extent of the hot paths."""
    return max(-float(ndtri(min(level, 0.5))) / _USUAL, 1.0) ** 2


def drawn(summary: Summary, level: float) -> Array:
    """Points with the density's correlations and its marginals, or for the hot ones their roots."""
    widths = np.sqrt(summary.covariance.diagonal())
    shares = ndtr(_normal(summary.covariance / np.outer(widths, widths), np.random.default_rng(0)))
    for column, axis, marginal in zip(shares.T, summary.grid.axes, summary.marginals, strict=True):
        # What is no higher than the marginal is deep is noise.
        clear = marginal * (marginal > max(level * marginal.max(), -2 * marginal.min()))
        edges = np.append(axis.lower, axis.lower + np.cumsum(axis.weights))
        edges += 0.0 if axis.polynomial else axis.nodes[0] - edges[:2].mean()
        for part, power in ((column[:COLD], 1.0), (column[COLD:], 1 / _heat(level))):
            masses = np.append(0.0, np.cumsum(clear**power * axis.weights))
            part[:] = np.interp(part * masses[-1], masses, edges)
    return np.asarray(shares)


def _normal(correlation: Array, rng: np.random.Generator) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    return rng.standard_normal((COLD + HOT, len(values))) @ (vectors * values.clip(0) ** 0.5).T


def _kicks(at: Coefficients, rng: np.random.Generator) -> Array:
    """The noise of a unit of time, with its size at each point and its mean correlations."""
    diagonals, mean = at.spreading()
    sizes = np.sqrt(mean.diagonal().clip(1e-300))
    return np.sqrt(2 * diagonals.clip(0)) * _normal(mean / np.outer(sizes, sizes), rng)


def _within_walls(
    points: Array, grid: Grid, rng: np.random.Generator, absorbs: Callable[[Array], Mask] | None
) -> tuple[Array, Array]:
    """A path that is absorbed gives way to a copy of another, and all other walls reflect. Also
    where paths were absorbed.
    """
    if absorbs is None and not any(ABSORBING in axis.walls for axis in grid.axes):
        return folded(points, grid.axes), points[:0]
    absorbing = np.array([[wall == ABSORBING for wall in axis.walls] for axis in grid.axes])
    lower, upper = np.where(absorbing, grid.bounds, [-np.inf, np.inf]).T
    lost = ((points < lower) | (points > upper)).any(axis=1)
    lost |= absorbs(wrap(folded(points.copy(), grid.axes), grid)) if absorbs else False
    ends = points[lost]
    for part, gone in zip(np.split(points, [COLD]), np.split(lost, [COLD]), strict=True):
        if 0 < gone.sum() < len(part):
            part[gone] = rng.choice(part[~gone], gone.sum())
    return folded(points, grid.axes), ends


def paths(
    form: Callable[[float], Form],
    grid: Grid,
    start: Cloud,
    end: float,
    level: float,
    absorbs: Callable[[Array], Mask] | None = None,
    relaxations: float = math.inf,
    fewest: int = _FEWEST_STEPS,
) -> Iterator[Cloud]:
    """Follow the paths by the trapezoidal rule, which is implicit in the drift's affine part.

    Where the run is too long for their steps, the equation's clock runs ahead of their own, and
    they are hotter for the chances that they miss. Beside the walls, `absorbs` may end them. A step
    lasts at most so many `relaxations` of the slowest direction, since longer ones damp the noise.
    """
    (time, points, hottest, *_), rng, unit = start, np.random.default_rng(1), np.eye(grid.ndim)
    step = longest = (end - time) / fewest
    for left in range(_MOST_STEPS, 0, -1):
        now = form(time)
        at = Coefficients(now, wrap(points, grid))
        drift, kicks = finite(at.velocity()), _kicks(at, rng)
        centre, widths = _spread(points)
        scaled = (points - centre) / widths
        slope = np.linalg.solve(scaled.T @ scaled + 1e-9 * unit, scaled.T @ (drift / widths))
        rate = np.linalg.eigvals(slope).real.max()
        step = min(step, end - time, 1 / max(rate, -rate / relaxations, 1 / longest))
        for _ in range(_MOST_STEPS):
            lapse = max(step, (end - time) / left)
            heat = _heat(level * step / lapse)
            noise = np.sqrt(step * np.repeat([[1.0], [heat]], [COLD, HOT], axis=0)) * kicks
            implicit = np.linalg.inv(unit - _IMPLICIT * step * slope)
            move = (step * drift + noise) / widths @ implicit
            trial = points + move * widths
            ahead = Coefficients(now, wrap(folded(trial, grid.axes), grid)).velocity()
            bend = step / 2 * np.nan_to_num((ahead - drift) / widths - move @ slope) @ implicit
            bent = np.abs(bend * widths / (_spread(trial[:COLD])[1] * heat**0.5))
            if (excess := np.sort(bent.max(axis=1))[-HOT // 50] / _BENT) < 1:
                break
            step /= min(2 * excess**0.5, 10.0)
        # A bend against the move is taken implicitly, so that no path overshoots.
        slowed = move / (1 + np.abs(bend / (np.abs(move) + 1e-300)))
        moved = np.where(bend * move < 0, slowed, move + bend.clip(-1, 1)) * widths
        if not now.evenly_diffusing:
            # Hot noise in Itô's sense would pull paths to where it is weak, far more than true
            # noise.
            sizes = (
                each.spreading()[0].clip(0) for each in (Coefficients(now, wrap(trial, grid)), at)
            )
            gain = np.nan_to_num(np.sqrt(np.divide(*sizes)), nan=1.0).clip(max=2.0) - 1
            moved[COLD:] += (1 - 1 / heat) / 2 * (gain * noise)[COLD:]
        # A path stays where it is rather than go where the equation is not defined.
        points = points + np.where(np.isfinite(ahead + moved).all(axis=1)[:, None], moved, 0.0)
        time, (points, ends) = time + lapse, _within_walls(points, grid, rng, absorbs)
        yield Cloud(time, points, hottest := max(hottest, heat), lapse > step, ends)
        if not end - time > 1e-9 * longest:
            return
        step *= min(0.8 / (excess**0.5 + 1e-9), 2.0)


def shrunk(cloud: Array, places: Array) -> Array:
    """As good as at the places. Paths go by their spread, so they keep some of a cloud's."""
    return np.asarray(places + _TIGHT * (cloud - cloud.mean(axis=0)))


def journey(
    form: Form,
    grid: Grid,
    points: Array,
    level: float,
    absorbs: Callable[[Array], Mask],
) -> Iterator[tuple[list[Cloud], bool]]:
    """Paths with no end in time, in ever longer legs. Each says whether they have settled in it."""
    at, lengths = Coefficients(form, wrap(points.copy(), grid)), np.ptp(grid.bounds, 1) / _PARTS
    paces = np.abs(at.velocity()) / lengths + at.spreading()[0] / lengths**2
    if not (pace := float(np.nan_to_num(paces).mean(axis=0).max())) > 0:
        return
    cloud = Cloud(0.0, points, 1.0)
    for leg in range(_LEGS):
        clouds = [*paths(lambda time: form, grid, cloud, _LONGER**leg / pace, level, absorbs, 2.0)]
        before, now = cloud.points[:COLD], (cloud := clouds[-1]).points[:COLD]
        moves = np.abs(np.diff([[x.mean(axis=0), x.std(axis=0)] for x in (before, now)], axis=0))
        yield clouds, bool((moves < _SETTLED * now.std(axis=0)).all())


def _note(state: RunState, spans: Array, points: Array) -> None:
    known = [] if state.strays is None else [state.strays[state.strays[:, 1] >= state.time]]
    state.strays = np.vstack([*known, np.hstack([spans, points])])


@busy("planning its box with sample paths, whose cost grows with the number of axes")
def plan(equation: RunForms) -> None:
    """Send out paths if that is due, and note in the state what they have found.

    Paths that had to hurry may have fallen behind the density, so they set out again once the run
    has taken twice as many steps.
    """
    state, level, slack = equation.state, RAREST * equation.settings.tol, equation.schedule.slack
    if not 0 <= state.long.next_plan <= state.steps:
        return
    state.long.next_plan, grid = -1, state.field.grid
    summary = Summary.of(state.field) if equation.fullest.diffuses else None
    if summary is None or all(grid.periodic):
        return
    start = Cloud(state.time, state.frame(drawn(summary, level)), _heat(level))
    terms = (term for form in equation.samples() for term in form.linear)
    if start.marks(grid.periodic)[1].max() < 1 and all(
        is_affine(term, grid.ndim) for term in terms
    ):
        # An affine flow keeps the tails as they are.
        return
    given = lambda time: equation.given(time + slack), grid, start, state.t_end, level
    clouds = paths(*given, fewest=looks(equation, _FEWEST_STEPS))
    seen = [(cloud.time, cloud.hurried, *cloud.marks(grid.periodic)) for cloud in clouds]
    times, hurried, points, ratios = map(np.array, zip(*seen, strict=True))
    if hurried.any():
        state.long.next_plan = 2 * state.steps + _PATIENCE
    # An error of a given height changes a variance by the cube of the distance that it spans.
    furthest = np.interp(state.pending, times, ratios.max(axis=(1, 2))).max()
    state.long.foreseen = max(1.0, float(furthest)) ** 3
    if furthest > 1:
        # Strays need room all along their way.
        will_stray = np.maximum.accumulate(ratios[::-1])[::-1] > 1
        spans = np.column_stack([np.append(state.time, times[:-1]), times])
        _note(state, spans[np.nonzero(will_stray)[0]], points[will_stray])


def add_strays(state: RunState, summary: Summary, faces: Mask) -> None:
    """Ask from now on for room beyond the ``(d, 2)`` faces at which a tail has been seen."""
    axes, sides = np.nonzero(faces)
    gaps = (np.array(summary.grid.bounds) - summary.mean[:, None])[axes, sides]
    points = state.frame(summary.mean + _FURTHER * gaps[:, None] * np.eye(len(faces))[axes])
    _note(state, np.tile([state.time, state.t_end], (len(points), 1)), points)


def strays(state: RunState, span: float) -> list[Extent] | None:
    """What the axes of the state's frame have to cover during the next `span`, if anything."""
    if (rows := state.strays) is None:
        return None
    ahead = state.t_start + _EARLIER * (state.time + span - state.t_start)
    chosen = rows[(rows[:, 0] <= ahead) & (rows[:, 1] >= state.time), 2:]
    return [Extent(x.min(), x.max(), 0.0) for x in state.frame.inverse(chosen).T if len(x)]
