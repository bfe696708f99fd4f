"""The field from which a run sets out, if the formula of its start jumps or has a kink."""

from __future__ import annotations

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.fields import FTTField, breaks, mollifier
from coordflow.fields import expressions as ex
from coordflow.kernels.covariance import propagated
from coordflow.ridge.frame import FEW_AXES
from coordflow.run.forms import points_under
from coordflow.run.state import RunState
from coordflow.solvers import choice
from coordflow.solvers.loop import Run

# The equation is read at so many points under the start.
_POINTS = 8
# The drift is differentiated over this share of the box.
_NUDGE = 1e-5


def _spread(form: Form, state: RunState) -> float:
    """The least variance that diffusion adds by the first saved time, in units of the box."""
    inverse, d = state.frame.inverse.gamma, state.field.ndim
    lengths = np.array([axis.length for axis in state.field.grid.axes])
    span = next(time for time in state.pending if time > state.time) - state.time
    found = []
    for point in points_under(state.field, state.frame, _POINTS):
        # It is carried back to the start, where the steps are. Far back, it has long sufficed.
        at = Coefficients(form, point + np.eye(d + 1, d) * (_NUDGE * lengths) @ state.frame.gamma.T)
        drifts = np.nan_to_num(at.velocity() @ inverse.T)
        slope = (drifts[:-1] - drifts[-1]).T / (_NUDGE * lengths)
        time = min(span, 10 / (np.abs(np.linalg.eigvals(slope)).max() or 1 / span))
        gained = propagated(
            0 * slope, -slope, np.nan_to_num(inverse @ at.diffusion()[-1] @ inverse.T), time
        )
        found.append(np.linalg.eigvalsh(gained / np.outer(lengths, lengths))[0])
    return max(float(min(found)), 0.0)


def _smooth(run: Run, form: Form) -> tuple[FTTField | None, float]:
    """The start with its jumps smoothed so little that diffusion hides it, and the error left."""
    state, tol = run.state, run.settings.tol
    spread = _spread(form, state)
    # A nonlinear term sees the layer itself, and not just its moments.
    order = 8 if form.nonlinear == ex.ZERO else 3
    width = mollifier.width_for(tol, spread, order)
    found = state.field.blurred(width, tol / 10) if spread else None
    found = state.field.piecewise if found is None else found
    width, error = found.blur
    return (found, error + mollifier.error_after(width, spread, order)) if width else (None, 0.0)


def _suits_elements(form: Form, state: RunState) -> bool:
    """Whether steps can start from elements that end at the jumps.

    They cannot if a flow moves a jump along an axis without diffusion. Nor can sweeps over many
    axes, whose first steps are too short for the layers to widen to the nodes' spacing.
    """
    field, exact = state.field, state.field.piecewise
    if exact.blur[0] or field.ndim > FEW_AXES:
        return False
    at = Coefficients(form, points_under(field, state.frame, _POINTS))
    dry = at.velocity().any(axis=0) & ~at.diffusion().diagonal(axis1=1, axis2=2).any(axis=0)
    return all(field.grid.axes[k] == exact.grid.axes[k] for k in np.flatnonzero(dry))


def _cheapest(run: Run, form: Form) -> tuple[FTTField, float]:
    """The start on elements or smoothed, and its error.

    Elements are stiff, which costs most on several axes. But smoothing keeps the moments against
    smooth functions only, and so needs smooth coefficients.
    """
    field, suits = run.state.field, _suits_elements(form, run.state)
    rough = any(breaks.switches(node, field.ndim) for node in form.coefficients)
    if suits and (field.ndim == 1 or rough or not form.evenly_diffusing):
        return field.piecewise, 0.0
    found, error = _smooth(run, form)
    if found is None or (suits and error > 2 * run.settings.tol):
        return field.piecewise, 0.0
    return found, error


def prepare(run: Run, free: bool) -> None:
    """Take the start on elements that end at its jumps, if the grid is `free` and diffusion will
    smooth those. Transport would move them off the elements' ends, so there the values at the nodes
    have to do.
    """
    state, given = run.state, run.state.field
    exact, equation = given.piecewise, choice.recorded(run.settings, state)
    if not free or (equation and equation.fullest.is_transport):
        state.field = FTTField.of(given.own_cores, given.grid)
        gap = (state.field.resampled(exact.grid) - exact).norm() / exact.norm()
        cure = "Smooth it, use more points, or loosen tol. The default solver takes it as it is"
        cure += " if the equation diffuses."
    elif equation and state.t_end > state.time:
        state.field, gap = _cheapest(run, equation.fullest)
        cure = "Diffusion has not smoothed it enough: save later, or loosen tol."
    else:
        state.field, gap, cure = exact, 0.0, ""
    if gap > run.guard.threshold:
        message = f"the start has a jump or a kink, which costs about {gap:.0e}. {cure}"
        run.guard.doubt(state, "start", gap, message)
