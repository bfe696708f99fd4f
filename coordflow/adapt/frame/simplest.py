"""Leave the start's own frame for one in which the equation is simpler.

A solution forgets its start and takes the shape that the equation gives it. A coefficient of one
physical coordinate costs one term along that axis, and several in a frame that mixes the axes.
A Gaussian has rank 1 in many frames, and in one of them the diffusion has no mixed derivatives.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coordflow.adapt.frame.motion import Closure
from coordflow.discretize.nodal.groups import Sampler, expanded
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Stage
from coordflow.errors import CoordflowError, Unsuited, held_doubts
from coordflow.fields import FTTField
from coordflow.fields.axes import FourierAxis
from coordflow.fields.grid import Grid
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import length
from coordflow.kernels.rounding import tt_svd
from coordflow.ridge.curvature import nearest_order
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import apply_map, mixed_axes

# Beyond this many axes, the ranks that a correlated start has in the physical axes cost too much.
_MOST_AXES = 3
# The start may need this many times the points on each axis there.
_MORE_POINTS = 1.7
# Operators are compared on a box of this many widths and points, at this accuracy.
_WIDTHS, _POINTS, _ROUGHLY = 4.0, 9, 1e-6


def _operator_ranks(terms: Form, whitened: Frame) -> int:
    """The summed ranks of the array whose axes each run over a node and the derivatives there."""
    d = len(whitened.matrix)
    sampler = Sampler(Grid.of([FourierAxis(-_WIDTHS, _WIDTHS, _POINTS)] * d))
    places: list[dict[tuple[int, int], int]] = [{} for _ in range(d)]
    blocks = {}
    for (outer, inner), shares in expanded([Stage(terms, whitened)]).items():
        kinds = [(outer.count(k), inner.count(k)) for k in range(d)]
        where = tuple(own.setdefault(kind, len(own)) for own, kind in zip(places, kinds))
        blocks[where] = sampler.combined(shares)[0]
    array = np.zeros([size for own in places for size in (len(own), _POINTS)])
    for where, values in blocks.items():
        array[tuple(index for i in where for index in (i, slice(None)))] = values
    array = array.reshape([len(own) * _POINTS for own in places])
    return sum(train.ranks(tt_svd(array, _ROUGHLY).cores)[1:-1]) if blocks else 0


def _candidates(terms: Form, own: Frame) -> Iterator[tuple[Frame, bool]]:
    """Frames in which the start has unit widths, and whether each must keep the start's ranks."""
    inverse = own.inverse.gamma
    diffusion = inverse @ Coefficients(terms, own.shift[None]).diffusion()[0] @ inverse.T
    if length(np.triu(diffusion, 1)) > _ROUGHLY * length(diffusion):
        yield own @ Frame.of(nearest_order(np.linalg.eigh(diffusion)[1])), True
    widths, bands = np.linalg.norm(own.gamma, axis=1), np.linalg.norm(own.inverse.gamma, axis=0)
    if mixed_axes(own.gamma) and np.prod(widths * bands) < _MORE_POINTS ** len(widths):
        yield Frame.of(np.diag(widths), own.shift), False


def simplest(
    terms: Form, field: FTTField, frame: Frame, tol: float, error: float
) -> tuple[FTTField, Frame]:
    """The field in the frame with the lowest ranks of the operator, to a relative `error`.

    The field's own ranks count at `tol`.
    """
    own = Closure(field, frame).base
    if field.ndim > _MOST_AXES or not (candidates := list(_candidates(terms, own))):
        return field, frame
    try:
        with held_doubts():
            now, *ranks = (_operator_ranks(terms, f) for f in (own, *(f for f, _ in candidates)))
    except (ValueError, CoordflowError, Unsuited):
        # A coefficient is not defined in a corner of one of the boxes.
        return field, frame
    for rank, (other, exacting) in sorted(zip(ranks, candidates), key=lambda pair: pair[0]):
        if rank < now and not (exacting and max(field.schmidt.ranks(tol)) > 1):
            moved = apply_map(field, frame.towards(other), error).round(error)
            if not exacting or max(moved.schmidt.ranks(tol)) == 1:
                return moved, other
    return field, frame
