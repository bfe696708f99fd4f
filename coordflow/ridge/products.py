"""Products and functions of ridge tensors, on grids that are refined until they resolve them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coordflow.errors import limits
from coordflow.fields import FTTField, breaks, pointwise
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import Grid
from coordflow.fields.resampling import named_like
from coordflow.kernels.linalg import Array
from coordflow.ridge import box, doubts
from coordflow.ridge.doubts import Aliasing
from coordflow.ridge.lazy import Lazy

#: A form, its values on its grid, and what that grid still lacks.
Resolved = tuple[Lazy, FTTField, Aliasing]

# Below this share a result is converging, and twice the points gain the factor after it unless the
# result has a kink. Above, a narrow factor may not have shown its shape yet.
_CONVERGING, _SPECTRAL = 1e-2, 8


def _refining(
    form: Lazy, evaluate: Callable[[Lazy], tuple[FTTField, Aliasing]], smooth: bool
) -> Resolved:
    before = np.inf
    while True:
        (field, aliasing), grid = evaluate(form), form.space.grid
        finer = (
            box.refined(grid, 2.0).axes if aliasing.share > DEFAULT_TOL and smooth else grid.axes
        )
        coarse = {k for k, share in aliasing.shares if share > DEFAULT_TOL}
        axes = [
            new if k in coarse and new.size <= limits.axis_points else old
            for k, (old, new) in enumerate(zip(grid.axes, finer, strict=True))
        ]
        if tuple(axes) == grid.axes or before / _SPECTRAL < aliasing.share < _CONVERGING:
            return form, field, aliasing
        form, before = form.on(named_like(Grid.of(axes), grid)), aliasing.share


def resolved(form: Lazy) -> Resolved:
    """The form's values. Elements end where a coefficient jumps across an axis of the frame."""

    def evaluate(form: Lazy) -> tuple[FTTField, Aliasing]:
        field = FTTField.of(form.cores(), form.space.grid)
        return field, doubts.inspect(form, field)

    space, weights = form.space, {piece.weight for piece in form.pieces}
    grid, gamma, shift = space.grid, space.frame.gamma, space.frame.shift
    switching = {k for weight in weights for k in breaks.switches(weight, grid.ndim)}
    alone = {
        k
        for k in switching
        if k is not None and np.flatnonzero(gamma[k]).tolist() == [k] and gamma[k, k] > 0
    }
    physical = gamma.diagonal()[:, None] * grid.bounds + shift[:, None]
    axes = list(grid.axes)
    for k in alone:
        places = breaks.places(weights, k, physical.tolist(), False, DEFAULT_TOL)
        axes[k] = breaks.cut(axes[k], [(x - shift[k]) / gamma[k, k] for x in places])
    if tuple(axes) != grid.axes:
        form = form.on(named_like(Grid.of(axes), grid))
    return _refining(form, evaluate, smooth=switching == alone)


def applied(form: Lazy, function: Callable[[Array], Array], tol: float) -> Resolved:
    """A function of the form's values."""

    def evaluate(form: Lazy) -> tuple[FTTField, Aliasing]:
        grid, operand = form.space.grid, form.cores()
        result = FTTField.of(pointwise.apply(grid, function, [operand], tol), grid)
        return result, doubts.new_detail(result, [FTTField.of(operand, grid)])

    return _refining(form, evaluate, smooth=True)
