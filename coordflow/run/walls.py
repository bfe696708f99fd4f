"""What a run has to see to if its grid has walls, whatever steps it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from coordflow.discretize import faces, leaks, outflow
from coordflow.discretize.basis import Basis, trial_axis
from coordflow.discretize.discretizer import Discretizer, quadrature_points
from coordflow.discretize.faces import Held
from coordflow.discretize.nonlinear import MOST_AXES
from coordflow.equations.form import Form, Stage
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields.grid import Grid, absorbing_faces, named, polynomial_axes, weigh
from coordflow.fields.resolution import Profile
from coordflow.fields.walls import ABSORBING, SIDES
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame, condition
from coordflow.ridge.mapping import apply_map
from coordflow.ridge.statistics import extremes
from coordflow.run.equation import RunEquation
from coordflow.run.guards import Guard
from coordflow.run.state import RunState

# Above this share of its peak, a function plainly does not vanish at a face.
_PLAIN = 1e-2
# With this share in its highest modes, what is left of a solution is noise.
_ROUGH = 1e-3
# Walls that close in have absorbed all once less than this share of tol is left.
_LAST = 1e-3


def upright(field: FTTField, frame: Frame, axes: list[int], tol: float) -> tuple[FTTField, Frame]:
    """The function in a frame in which these axes are the physical ones, and shear no others."""
    matrix = np.array(frame.matrix)
    unit = np.eye(*matrix.shape)
    matrix[axes], matrix[:, axes] = unit[axes], unit[:, axes]
    if condition(matrix[:, :-1]) > condition(frame.gamma) * len(matrix):
        # The other axes did not span the rest by themselves.
        matrix = unit
    if (other := Frame(matrix)) == frame:
        return field, frame
    return apply_map(field, frame.towards(other), tol), other


def require_decay(field: FTTField, names: Sequence[str]) -> None:
    """Refuse a start that the open end of a half-line cuts off."""
    for k in polynomial_axes(field.grid):
        if (profile := field.profiles[k]).face > _PLAIN and any(profile.axis.walls):
            raise ValueError(
                f"the start is {profile.face:.1e} of its peak at the open end of {names[k]}, where "
                "it has to vanish. Widen the box on that side, or put a wall there."
            )


def require_even(form: Form, field: FTTField, names: Sequence[str]) -> None:
    """Refuse an equation that needs other conditions than walls give."""
    for k in polynomial_axes(field.grid):
        if any(field.grid.walls[k]) and (order := faces.odd_order(form, k)):
            raise ValueError(
                f"the equation has a derivative of order {order} along {names[k]}, for which walls "
                "are not the right conditions. Make that axis open or periodic."
            )


def require_met(form: Form, grid: Grid, frame: Frame) -> None:
    """Refuse an equation for which a `Wall` has no meaning."""
    for face in faces.faces(grid):
        wall = face.axis.conditions[face.side]
        if (
            wall
            and wall.word != ABSORBING
            and (cause := face.obstacle(form, faces.within(grid, frame)))
        ):
            place = f"the {SIDES[face.side]} face of {grid.names[face.k]}"
            raise ValueError(f"{wall!r} cannot be met at {place}: {cause}")


def require_suited(equation: RunEquation) -> None:
    """As `require_met`, and refuse faces that cannot move as their walls say."""
    state, boundary, form = equation.state, equation.boundary, equation.fullest
    boundary.require_continuous(state.t_start, state.t_end)
    if boundary.apart_until(state.t_start, state.t_end) < state.t_end and not form.homogeneous:
        raise ValueError(
            "walls that meet need a linear equation with no source. Stop before they do."
        )
    require_met(form, named(state.field.grid, equation.settings.names), state.frame)


def losing(grid: Grid) -> Array:
    """``(d, 2)``: 1 at each face, but 0 where what leaves comes back."""
    return np.array(
        [[w is None or w.reset is None for w in a.conditions] for a in grid.axes], float
    )


def _gone(state: RunState) -> float:
    return float((state.walls.absorbed(state.field.ndim) * losing(state.field.grid)).sum())


def flux_of(equation: RunEquation | None, state: RunState, tol: float) -> Array:
    """``(d, 2)``: the flux through each face, for a state that no long step has led to. It is NaN
    if the equation has no weak form.
    """
    field, flux = state.field, np.zeros((state.field.ndim, 2))
    counted = tuple(zip(*absorbing_faces(field.grid), strict=True))
    if not counted:
        return flux
    form = equation.form(state.time + equation.schedule.slack) if equation else None
    if form is None or not (form.is_linear or field.ndim <= MOST_AXES):
        flux[counted] = math.nan
        return flux
    grid = Grid.of([*map(trial_axis, field.grid.axes)])
    points, cores = quadrature_points(grid, {}), weigh(field.resampled(grid).own_cores, grid)
    weak = Discretizer(tol).weak([Stage(form, state.frame)], grid, points, tol / 10)
    return outflow.rates(weak, 0, leaks.inside(cores, weak.bases)) * state.volume


def held(field: FTTField, at: Held) -> tuple[FTTField, Array]:
    """The nearest field that vanishes at these faces, and the mass that it lacks at each."""
    grid = field.grid
    bases = [Basis(axis, held=pair) for axis, pair in zip(grid.axes, at, strict=True)]
    cores = weigh(field.own_cores, grid)
    return FTTField.of(weigh(leaks.inside(cores, bases), grid, -0.5), grid), leaks.on_walls(
        cores, bases
    )


def check_touched(form: Form, profiles: Sequence[Profile], state: RunState, guard: Guard) -> None:
    """Warn or raise if the solution has reached a wall that has no meaning for this equation."""
    for size, cause in faces.unsuited(form, profiles, state.frame, guard.names, guard.threshold):
        if size > _PLAIN:
            raise CoordflowError(f"at t = {state.time:.6g} {cause}")
        guard.doubt(state, "piling", size, cause)


def note_outflow(state: RunState) -> None:
    """Remember the size of a solution that a flow carries out through a wall."""
    norm = state.norm(state.field.schmidt.norm)
    state.walls.largest_norm = max(state.walls.largest_norm, norm)


def faded(state: RunState, cores: Cores) -> float:
    """As `Guard.faded`, for the weighted cores at the end of a step from this state."""
    note_outflow(state)
    return max(state.walls.largest_norm / (state.norm(train.norm(cores)) or 1.0), 1.0)


def _dip(state: RunState) -> float:
    """How far below zero a density that drains through a wall lies, over its largest size."""
    if not (state.guards.mass and _gone(state)):
        return 0.0
    low, high = extremes(state.field)
    return max(-low, 0.0) / (max(-low, high) or 1.0)


def clear_if_gone(state: RunState, guard: Guard, closing: bool = False) -> None:
    """Once a flow has carried the solution out, drop the errors that it has left behind. Between
    walls that are `closing`, the last of it would take ever shorter steps.
    """
    field, gone = state.field, _gone(state)
    if closing and abs(state.integral(field.integrate())) < _LAST * guard.tol * abs(gone):
        state.field, state.guards.mass = field * 0.0, 0.0
    rough = guard.faded(state) * guard.tol > 1 and max(p.tail for p in field.profiles) > _ROUGH
    # Diffusion keeps such errors smooth, but they show as negative values.
    if rough or (abs(state.guards.mass) < guard.tol * gone and _dip(state) > _ROUGH):
        state.field, state.guards.mass = field * 0.0, state.guards.mass if rough else 0.0


def check_remainder(state: RunState, guard: Guard) -> None:
    """Warn if errors that lay upstream have come to outweigh a density that a drift carries out."""
    gone = _gone(state)
    if (
        guard.faded(state) == 1
        and abs(state.guards.mass) < gone
        and (dip := _dip(state)) > guard.threshold
    ):
        message = (
            f"what is left of the density is off by about {dip:.0e} of its peak, since earlier "
            "errors leave more slowly than it does. The absorbed mass is sound. Tighten tol."
        )
        guard.doubt(state, "remainder", dip, message)


def book(state: RunState, absorbed: Array) -> None:
    """Count what a step has let out. If the run keeps the mass, that and the rest add up to it.

    Both are scaled alike, so each keeps its relative accuracy however small it is.
    """
    if before := state.guards.mass:
        left = state.integral(state.field.integrate())
        factor = before / (left + (absorbed * losing(state.field.grid)).sum() or before)
        if 0 < factor < math.inf:
            absorbed, state.guards.mass = absorbed * factor, left * factor
    for k, side in np.argwhere(absorbed).tolist():
        totals = (state.walls.absorbed_lower, state.walls.absorbed_upper)[side]
        totals[k] = totals.get(k, 0.0) + float(absorbed[k, side])
