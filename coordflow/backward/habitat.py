"""Where a process lives, going by pilot paths: the frame, the box and the weight of an answer.

A face of the box that is no wall reflects the process. That matters as little as the process gets
there, and each further answer checks this in a larger box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from coordflow.adapt import pilot
from coordflow.adapt.grid import survey
from coordflow.adapt.moments import Summary
from coordflow.adapt.pilot import COLD, HOT, RAREST, Cloud
from coordflow.backward.generator import Weight
from coordflow.discretize.quadratic import is_affine
from coordflow.equations.coefficients import Coefficients, may_have_limits
from coordflow.equations.form import Form
from coordflow.errors import CoordflowError
from coordflow.fields import breaks
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING, REFLECTING, folded
from coordflow.kernels.linalg import Array, Mask
from coordflow.ridge import points
from coordflow.ridge.frame import FEW_AXES, Frame, condition
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.forms import points_within

# At a face, the weight is a tenth of tol to this power, a little above the root of the density.
_AT_FACE = 0.45
# A jump of this share of tol goes unseen.
_HIDDEN = 1e-3
# The core of an axis leaves out this share of the cold paths on each side.
_OUTSIDE = 0.04
# One cloud in so many is kept.
_KEPT = 4
# Paths that have gone this many boxes away will not come back.
_GONE = 1e4
# Once they have arrived, they are given so many legs to settle.
_MORE_LEGS = 2
# The factors on the hot paths' reach, in asinh of the core's width, from round to round.
_REACHES = 0.9, 1.0, 1.2, 1.5, 1.9
# So many paths may lie beyond that reach, which is at least this share of the core.
_SPARE, _LEAST_REACH = 1, 0.25
# A wall is a face of the box unless it is so many times as far as the paths get.
_FAR = 3.0
# A tail that is longer than so many cores has elements, each that many times the last.
_GRADING = 4.0
# The first nodes of an element.
_NODES = 24
# A frame mixes the axes if their correlations have an eigenvalue outside these, on so many at most.
_UNCORRELATED, _MOST_MIXED = (0.1, 2.5), 20
# A matrix with a higher condition number is taken to be singular.
_SINGULAR = 1e12

#: A wall that is put on a face of the frame: its place, and its word.
Ends = Mapping[tuple[int, int], tuple[float, str]]


def starts(u: RidgeTensor, tol: float) -> Array:
    """The first places of paths: under a density, at a point, or else anywhere in u's box."""
    anywhere = points_within(u.grid, u.frame, COLD + HOT)
    if (place := points.place_of(u)) is not None:
        return folded(pilot.shrunk(anywhere, place), u.grid.axes)
    summary = Summary.of(u.field.piecewise)
    return anywhere if summary is None else u.frame(pilot.drawn(summary, RAREST * tol))


def within(
    process: Callable[[float], Form], grid: Grid, start: Cloud, end: float, tol: float
) -> Array:
    """``(times, paths, d)``: the paths up to the time `end`."""
    *clouds, last = pilot.paths(process, grid, start, end, RAREST * tol)
    return np.array([cloud.points for cloud in (start, *clouds[::_KEPT], last)])


def until(
    form: Form,
    grid: Grid,
    start: Array,
    tol: float,
    absorbs: Callable[[Array], Mask],
    enough: Callable[[Array], bool],
) -> Array | None:
    """As `within`, until the places where paths were absorbed are `enough`, and until the
    other axes have settled. None if they never are.
    """
    kept, ends, seen = [start], np.zeros((0, grid.ndim)), 0
    for clouds, settled in pilot.journey(form, grid, start, tol, absorbs):
        boxes = np.abs(clouds[-1].points - np.mean(grid.bounds, 1)) / np.ptp(grid.bounds, 1)
        if not (boxes < _GONE).all():
            break
        kept += [cloud.points for cloud in clouds[::-_KEPT][::-1]]
        ends = np.vstack([ends, *(cloud.absorbed for cloud in clouds)])
        if (seen := seen + enough(ends)) > (1 if settled else _MORE_LEGS):
            break
    return np.array(kept) if seen else None


def bound_axes(forms: Sequence[Form], grid: Grid) -> set[int]:
    """The axes that no frame may turn: those with a period, a wall or a jump of a coefficient."""
    jumps = {k for form in forms for node in form.weights for k in breaks.switches(node, grid.ndim)}
    return {k for k, axis in enumerate(grid.axes) if axis.periodic or any(axis.walls) or k in jumps}


def _may_mix(process: Form, ndim: int) -> bool:
    """Whether the operator stays cheap in a frame that mixes all axes."""
    affine = ndim <= _MOST_MIXED and all(is_affine(term, ndim) for term in process.linear)
    return process.evenly_diffusing and (ndim <= FEW_AXES or affine)


def _correlations(cloud: Array) -> Array:
    widths = cloud.std(axis=0) + 1e-300
    return np.asarray(np.linalg.eigvalsh(np.atleast_2d(np.cov((cloud / widths).T))))


def _is_skew(cloud: Array) -> bool:
    spectrum = _correlations(cloud)
    return not _UNCORRELATED[0] < spectrum[0] <= spectrum[-1] < _UNCORRELATED[1]


def _whitening(cloud: Array, diffusion: Array) -> Array:
    """A root of the diffusion, which leaves the operator simplest, if that suits the cloud."""
    if condition(diffusion) < _SINGULAR:
        root = np.linalg.cholesky(diffusion)
        if (
            not _is_skew(white := np.linalg.solve(root, cloud.T).T)
            and np.ptp(np.log(white.std(axis=0))) < 1
        ):
            return np.asarray(root * white.std())
    return np.asarray(np.linalg.cholesky(np.cov(cloud.T)))


def frame_for(
    process: Form, paths: Array, bound: set[int], normals: Array, slopes: Array | None
) -> Frame:
    """A frame with an axis for each of the `normals`. If mixing pays, the others are white, and
    ordered by how much they take of the `slopes` of a kink.
    """
    d = paths.shape[2]
    cloud = paths[len(paths) // 2 :, :COLD].reshape(-1, d)
    free, inverse = [k for k in range(d) if k not in bound], np.eye(d)
    diffusion = Coefficients(process, cloud[:1]).diffusion()[0][np.ix_(free, free)]
    normals, cloud = normals[normals[:, free].any(axis=1)][:, free], cloud[:, free]
    rows, askew = np.eye(len(free)), (np.count_nonzero(normals, axis=1) > 1).any()
    pays = len(free) > 1 and _may_mix(process, d) and (slopes is not None or _is_skew(cloud))
    if (askew or pays) and condition(np.cov(cloud.T)) < _SINGULAR:
        root = _whitening(cloud, diffusion)
        wanted = (
            rows
            if slopes is None
            else np.linalg.svd(root.T @ slopes[:, free].T, full_matrices=False)[0]
        )
        turn = np.linalg.qr(np.hstack([root.T @ normals.T, wanted, rows]))[0]
        rows = np.vstack([normals, np.linalg.solve(root.T, turn[:, len(normals) :]).T])
    elif len(normals):
        rows[scipy.linalg.qr(normals, pivoting=True)[2][: len(normals)]] = normals
    inverse[np.ix_(free, free)] = rows
    return Frame.of(inverse).inverse


class Habitat:
    """The boxes in a `frame` for these `paths` of a `process`, whose own `grid` has the walls.

    There are further walls at these `ends`, and the places `marked` belong to the core. The axes
    that are `level` take no weight.
    """

    def __init__(
        self,
        process: Form,
        grid: Grid,
        frame: Frame,
        paths: Array,
        tol: float,
        ends: Ends,
        marked: Array,
        level: set[int],
    ) -> None:
        self.frame, self._process, self._grid, self._level = frame, process, grid, level
        places, marked = frame.inverse(paths), frame.inverse(marked)
        self._inside = places[-1, :COLD:16]
        cores = np.quantile(places[:, :COLD], [_OUTSIDE, 1 - _OUTSIDE], axis=1)
        ends_ = np.vstack([*cores, marked])
        self.core = np.column_stack([ends_.min(axis=0), ends_.max(axis=0)])
        widths = np.ptp(self.core, axis=1)
        self._widths = np.where(
            widths, widths, np.abs(frame.inverse.gamma) @ np.ptp(grid.bounds, axis=1) / 16
        )[:, None]
        # The very furthest paths may owe that to their coarse steps.
        outer = np.sort(places, axis=1)[:, [_SPARE, -1 - _SPARE]]
        extents = np.column_stack([outer.min(axis=(0, 1)), outer.max(axis=(0, 1))])
        self._reach = np.arcsinh(
            np.maximum((extents - self.core) * [-1, 1] / self._widths, _LEAST_REACH)
        )
        self._fall = -_AT_FACE * math.log(tol / 10)
        own = {
            (k, side): (grid.bounds[k][side], word)
            for k, pair in enumerate(grid.walls)
            for side, word in enumerate(pair)
            if word
        }
        self._walls, self._kept = {**own, **ends}, set(ends)
        self._kept |= {face for face in own if grid.axes[face[0]].closed and grid.ndim <= FEW_AXES}
        self._kept |= {term[:2] for term in process.faces}
        inverse, cloud = frame.inverse.gamma, paths[:, :COLD].reshape(-1, grid.ndim)[:: len(paths)]
        diffusion = np.nan_to_num(Coefficients(process, wrap(cloud.copy(), grid)).diffusion()).mean(
            axis=0
        )
        spreading = (inverse @ diffusion @ inverse.T).diagonal() / self._widths[:, 0] ** 2
        #: Without diffusion, a path would stay at a face, while the weight's terms went on acting.
        #: So such a face absorbs, and lies where the weight hides that.
        self._dry = (spreading <= 1e-12 * spreading.max()) & ~np.isin(range(grid.ndim), [*level])
        self._further = np.where(self._dry, math.log(_HIDDEN * tol) / -self._fall, 1.0)[:, None]
        #: The usual rate at which the process crosses a core.
        speeds = np.abs(
            Coefficients(process, wrap(cloud.copy(), grid)).velocity() @ inverse.T
        ).mean(axis=0)
        self.rate = float(np.median(8 * spreading + speeds / self._widths[:, 0]))
        # A product of the marginals would be narrower than the process along its longest axis.
        self._widening = max(_correlations(places[-1, :COLD])[-1] / _UNCORRELATED[1], 1.0) ** 0.5

    def _faces(self, number: int) -> tuple[Array, list[list[str | None]]]:
        """The box of this round, with the word of each face that is a true wall."""
        gaps = self._further * self._widths * np.sinh(_REACHES[number] * self._reach)
        box = self.core + gaps * [-1, 1]
        words: list[list[str | None]] = [[None, None] for _ in box]
        for (k, side), (place, word) in self._walls.items():
            if (k, side) in self._kept or (place - self.core[k, side]) * (
                2 * side - 1
            ) < _FAR * gaps[k, side]:
                box[k, side], words[k][side] = place, word
        if may_have_limits(self._process):
            for k, side in itertools.product(range(len(box)), (0, 1)):
                if not (words[k][side] or self._grid.periodic[k]):
                    box[k, side] = survey.limit(
                        self._process, self._grid, self.frame, self._inside, k, box[k, side]
                    )
        return box, words

    def _axis(self, k: int, ends: Array, words: list[str | None]) -> Axis:
        if (own := self._grid.axes[k]).periodic:
            return FourierAxis(own.lower, own.upper, _NODES + 1, True)
        other = ABSORBING if self._dry[k] else REFLECTING
        lower, upper = (
            word if word == ABSORBING else REFLECTING if word else other for word in words
        )
        steps = self._widths[k] * _GRADING ** np.arange(20)
        inner = np.append(self.core[k, 0] - steps, self.core[k, 1] + steps)
        clear = np.minimum(inner - ends[0], ends[1] - inner) > (_GRADING - 1) * np.tile(steps, 2)
        edges = ends[0], *np.sort(inner[clear]).tolist(), ends[1]
        return PolynomialAxis(edges, (_NODES,) * (len(edges) - 1), (lower, upper))

    def laid_out(self, number: int) -> tuple[Grid, Weight]:
        """The first grid and the weight of this round."""
        box, words = self._faces(number)
        if not (box[:, 0] < box[:, 1]).all():
            raise CoordflowError("the start lies wholly beyond a wall or inside a region")
        grid = Grid.of([self._axis(k, box[k], pair) for k, pair in enumerate(words)])
        gaps = (box - self.core) * [-1, 1]
        spare = np.minimum((self._widening - 1) * self._widths / 2, gaps / 2)
        # On few axes, all that lies between true walls counts alike.
        falls = ~np.array(words, bool) | ((gaps > self._widths) & (len(box) > 2))
        falls &= (gaps > 0) & np.array(
            [[not (k in self._level or a.periodic)] for k, a in enumerate(grid.axes)]
        )
        rates = np.where(
            falls,
            self._further * self._fall / np.maximum(gaps - spare, _LEAST_REACH * self._widths),
            0.0,
        )
        return grid, Weight(self.core + spare * [-1, 1], rates)
