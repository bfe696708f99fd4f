"""Change the frame of a field: the checks, the choice of method and the choice of grid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, held_doubts, judged, warn_accuracy
from coordflow.fields import FourierAxis, FTTField
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, evaluate, is_uniform, polynomial_axes
from coordflow.fields.resampling import axis_label, named_like
from coordflow.fields.tabulate import Tabulator, wrap
from coordflow.kernels.linalg import Array
from coordflow.kernels.peaks import points_at
from coordflow.kernels.threads import single_thread
from coordflow.ridge import box
from coordflow.ridge.flow import apply_flow, stiffness, taylor_step
from coordflow.ridge.frame import Frame
from coordflow.ridge.shears import apply_shears
from coordflow.ridge.statistics import likely_nodes, moments


def _apply_cross(field: FTTField, step: Frame, tol: float) -> FTTField:
    field = box.fit(field, tol / 10)

    def values(points: Array) -> Array:
        return evaluate(field.own_cores, field.grid, points)

    grid = named_like(box.bounding_grid(field, step, tol / 10), field.grid)
    seen = points_at([axis.nodes for axis in field.grid.axes], likely_nodes(field, 12, 0.3)[0])
    anchors = wrap(step.inverse(seen), grid)
    # Cross approximation holds the largest error to its tolerance, and the mean one far lower.
    table = Tabulator(grid, max(4 * tol, 1e-13), step.gamma, step.shift, anchors=anchors)
    result = FTTField.of(table(Node("user", (UserFunction(values), 0, None))), grid)
    lost = abs((result.norm() / field.norm()) ** 2 * step.volume - 1)
    if lost > max(30 * tol, 1e-11):
        message = f'cross approximation lost {lost:.1e} of the squared norm. Use "shear".'
        warn_accuracy(judged(message, lost, tol))
    return result


METHODS = {"shear": apply_shears, "flow": apply_flow, "cross": _apply_cross}


def mixed_axes(gamma: Array) -> list[int]:
    """The old axes that a map combines with others, rather than only scaling or moving them."""
    pattern = gamma != 0
    shared = (pattern.sum(axis=1) > 1) | (pattern & (pattern.sum(axis=0) > 1)).any(axis=1)
    return np.flatnonzero(shared).tolist()


def require_contained(field: FTTField, axes: list[int], tol: float) -> None:
    """Refuse or warn if the grid does not hold the function along axes that are to be mixed.

    An axis with walls only shears the others, which is exact whatever the function does on it.
    """
    axes = [k for k in axes if not field.grid.axes[k].polynomial]
    for k in set(axes) & set(box.cut_axes(field, tol)):
        raise CoordflowError(
            f"the function does not vanish at the faces of {axis_label(field.grid, k)} (it is "
            f"{field.profiles[k].face:.1e} of its peak there), so that axis cannot be mixed with "
            "others. Widen the box, or declare the axis periodic."
        )
    warn_if_strained(field, axes, max(10 * tol, 1e-5))


class Strain(NamedTuple):
    """How much of a function its grid fails to hold, and the words for it."""

    size: float = 0.0
    message: str = ""


def strain(field: FTTField, axes: list[int], threshold: float) -> Strain:
    """The worst value at the faces or in the highest modes, if it is above `threshold`."""
    face, k = max(((field.profiles[k].face, k) for k in axes), default=(0.0, 0))
    tail, j = max(((field.profiles[k].tail, k) for k in axes), default=(0.0, 0))
    # Each fault leaks into the other measure, but more weakly than into its own.
    if face > max(threshold, tail):
        label = axis_label(field.grid, k)
        if any(field.grid.axes[k].walls):
            return Strain(
                face,
                f"the function is {face:.1e} of its peak at the open face of {label}, where it "
                "should vanish. Widen the box on that side, or put a wall there.",
            )
        return Strain(
            face,
            f"the function is {face:.1e} of its peak at the faces of {label}, where it should "
            "vanish. Widen the box on that axis, or declare it periodic.",
        )
    if tail > threshold:
        return Strain(
            tail,
            f"{axis_label(field.grid, j)} does not resolve the function: {tail:.1e} of it lies in "
            "the highest modes. Use more points on that axis.",
        )
    return Strain()


def warn_if_strained(field: FTTField, axes: list[int], threshold: float, when: str = "") -> bool:
    """Give the `strain` as a warning, and say whether there was any."""
    if problem := strain(field, axes, threshold).message:
        warn_accuracy(when + problem)
    return bool(problem)


@single_thread
def apply_map(field: FTTField, step: Frame, tol: float, method: str = "shear") -> FTTField:
    """``field(step(y))`` on a grid that fits it, to a relative error of about `tol`."""
    if step.is_identity or field.schmidt.norm == 0:
        return field
    if not is_uniform(field.grid):
        uniform = [k for k, axis in enumerate(field.grid.axes) if isinstance(axis, FourierAxis)]
        field = box.fit(field, max(tol / 100, 1e-14), 1.2, uniform)
    if not mixed_axes(step.gamma) or (method != "shear" and box.open_axes(field, tol)):
        # Only shears move or scale an axis exactly when the function does not vanish at its faces.
        method = "shear"
    return METHODS[method](field, step, max(tol, 1e-14))


def apply_to_density(field: FTTField, step: Frame, tol: float) -> FTTField:
    """As `apply_map`, by sampling on a grid that the density's moments suggest. Shears would pass
    through high ranks on their way.
    """
    (mean, covariance), grid, back = moments(field), field.grid, step.inverse
    mean, covariance = back(mean), back.gamma @ covariance @ back.gamma.T
    reach = math.sqrt(-2 * math.log(tol)) + 0.5
    halves, bands = reach * np.sqrt([covariance.diagonal(), np.linalg.inv(covariance).diagonal()])
    axes = []
    for k, axis in enumerate(grid.axes):
        if axis.polynomial and np.count_nonzero(back.gamma[:, k]) > 1:
            return apply_map(field, step, tol)
        if (
            axis.polynomial
            or axis.periodic
            or not (k in mixed_axes(step.gamma) or back.gamma[k, k] < 0)
        ):
            axes.append(axis.mapped(back.gamma[k, k], back.shift[k]))
        else:
            axes.append(box.axis_for(mean[k] - halves[k], mean[k] + halves[k], bands[k]))
    values = Node("user", (UserFunction(lambda y: evaluate(field.own_cores, grid, y)), 0, None))
    seen = points_at([axis.nodes for axis in grid.axes], likely_nodes(field, 12, 0.3)[0])
    with held_doubts() as doubts:
        found = box.tabulate_fitted(values, step, named_like(Grid.of(axes), grid), tol, back(seen))
    return apply_map(field, step, tol) if found is None or doubts else found


def checked_apply(field: FTTField, step: Frame, tol: float, share: float, method: str) -> FTTField:
    """`apply_map` to an error of `share`, once the grid is seen to hold the function to `tol`."""
    require_contained(field, mixed_axes(step.gamma), tol)
    return apply_map(field, step, share, method)


def carry(field: FTTField, step: Frame, grid: Grid, tol: float) -> FTTField:
    """``field(step(y))`` on a given grid. A map near the identity takes one step of the flow."""
    change = step.matrix - np.eye(*step.matrix.shape)
    # The flow has no condition to put at a wall that moves.
    exact = grid != field.grid or change[polynomial_axes(grid)].any()
    if exact or stiffness(grid, change) > 1.5 or np.abs(change[:, :-1]).max() > 0.05:
        return apply_map(field, step, tol).resampled(grid)
    square = np.vstack([change, np.zeros(field.ndim + 1)])
    logarithm = -sum(np.linalg.matrix_power(-square, j) / j for j in range(1, 14))
    return taylor_step(field, np.asarray(logarithm)[:-1], tol) if change.any() else field


def settle(field: FTTField, preferred: Grid, tol: float) -> FTTField:
    """The field rounded, on the `preferred` grid if that holds it and else with some room."""
    if field.grid != preferred:
        keep = box.open_axes(field, tol)
        if box.holds(field, preferred, tol / 10) and all(
            field.grid.axes[k] == preferred.axes[k] for k in keep
        ):
            field = field.resampled(preferred)
        else:
            field = box.fit(field, tol / 100, 1.15, keep)
    return field.round(tol)
