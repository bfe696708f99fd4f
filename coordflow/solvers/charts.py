"""Whether a run leaves linear frames, for a spine or for its flow, and how it comes back."""

from __future__ import annotations

from dataclasses import replace

from coordflow.adapt.frame import forecast
from coordflow.adapt.frame.forecast import Plan, Start
from coordflow.adapt.frame.motion import FAR
from coordflow.adapt.moments import Summary
from coordflow.adapt.rates import change_ahead, looks
from coordflow.discretize.tables import affine_powers
from coordflow.equations.form import Term
from coordflow.equations.pullback import is_second_order
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.ridge import box
from coordflow.ridge.curved import CurvedTensor, remap
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.curved.tensor import points_of
from coordflow.ridge.curved.transported import TransportedTensor
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.equation import RunEquation
from coordflow.solvers import characteristics, choice
from coordflow.solvers.loop import Run
from coordflow.watch import busy

FRAMES = AUTO, LINEAR, CURVED = "auto", "linear", "curved"

# A spine pays once a linear frame would see the density's tails so many widths off its axes. It
# takes the second many beyond so many axes, where a spine is dear, and on two where the frame could
# rest, since a full array is cheap there.
_PAYS, _PAYS_RARELY, _CHEAP_AXES = 3.0, 10.0, 6
# On a long journey bends add up, which a glance misses. So it need only promise this share.
_ON_JOURNEY = 0.03
# From this gain on, steps take many times as long as characteristics. Below it, a result in a
# linear frame is cheap, and quicker to work with.
_FLOW = 0.4
# The series of a spine's coefficients grows as the cube of the number of axes.
_MOST_AXES = 12
# A physical variance is a higher moment of the spine's coordinate, so steps are so much stricter.
_STRICTER = 3.0
# Changing frames takes this share of tol.
_REMAPPING = 0.03


def _keeps_gaussians(term: Term, ndim: int) -> bool:
    """Whether its order and its coefficient's degree add up to 2 at most. Then nothing bends."""
    powers = [] if term.weight == ex.ONE else affine_powers(term.weight, ndim)
    return powers is not None and sum(n for _, n in powers) + len(term.directions) <= 2


def obstacle(run: Run, u: RidgeTensor) -> str | None:
    """Why neither kind of chart can serve, if so."""
    equation, own = run.equation, u.unbent.field
    if not choice.is_recordable(equation) or equation.nonlocal_:
        return "rhs uses the values of u, or cannot be recorded"
    if not all(form.homogeneous and is_second_order(form) for form in equation.samples()):
        return "the equation has a source, a nonlinear term or a derivative beyond the second"
    if any(map(any, own.grid.walls)):
        return "the grid has walls. Name coordinates that follow them"
    if u.ndim == 1 or not own.schmidt.norm:
        return "there is nothing to bend"
    return "the start does not vanish at the faces" if box.cut_axes(own, run.settings.tol) else None


@busy("following characteristics. Stop earlier, loosen tol, or give frame='linear'")
def _follow(run: Run, equation: RunEquation, u: RidgeTensor, asked: bool) -> bool:
    """Let the run follow its characteristics, if it can and that pays or was `asked` for."""
    state, signed = run.state, Summary.of(u.unbent.field.piecewise) is None
    if not asked and (run.settings.max_rank or (signed and u.ndim > FEW_AXES)):
        return False
    start = (
        u.unbent if not isinstance(u, CurvedTensor) or _same_flow(equation, u) else u.straightened()
    )
    if (flow := characteristics.flow_of(equation, start)) is None:
        return False
    # Steps must place a solution to a share of its width, so a long journey takes many of them.
    travels = state.chart is None and change_ahead(equation) > FAR
    if isinstance(u, TransportedTensor) and start is u.unbent:
        earlier = (time - u.chart.times[-1] + state.time for time in u.chart.times[:-1])
        flow = replace(flow, times=(*earlier, *flow.times))
    elif not (asked or travels or characteristics.gain(flow, start) > _FLOW):
        return False
    flow = characteristics.calibrated(flow, start, run.settings.tol)
    state.restart(start.field.piecewise, start.frame, flow.until(state.time))
    run.flow, state.long.active = flow, False
    return True


def _same_flow(equation: RunEquation, u: CurvedTensor) -> bool:
    """Whether the run goes on with the flow that has carried its start."""
    before, now = u.chart, characteristics.flow_of(equation, u.unbent)
    if not isinstance(before, Flow) or now is None:
        return False
    timed = any(ex.uses(node, "t") for node in (*now.velocity, now.growth))
    same = (before.velocity, before.growth) == (now.velocity, now.growth)
    return same and (not timed or before.times[-1] == now.times[0])


def _plan(equation: RunEquation, u: RidgeTensor, asked: bool) -> Plan | None:
    state, tol = equation.state, equation.settings.tol
    times = state.time + equation.schedule.slack, state.t_end - equation.schedule.slack
    if isinstance(u, CurvedTensor) and isinstance(u.chart, Spine):
        centred = (start := Start.of(u)).is_centred(u.chart)
        plans = [forecast.plan(equation.transport, u.chart, times, tol)] if centred else []
        if not plans or plans[0].until < times[1]:
            # The flow may have come to stretch another direction.
            axes = forecast.glance(equation.transport, u.mean(), u.covariance(), times).axes
            plans.append(forecast.best_plan(equation.transport, start, axes, times, tol))
        found = max(plans, key=lambda plan: (plan.benefit, plan.until))
        return found if asked or found.benefit > forecast.gain_of(forecast.STRAIGHT, tol) else None
    moments = u.mean(), u.covariance()
    if not (asked or forecast.is_weak(equation.transport(times[0]), *moments, times[1] - times[0])):
        return None
    glance = forecast.glance(equation.transport, *moments, times, looks(equation, forecast.LOOKS))
    travels = glance.journey > FAR and u.ndim <= _CHEAP_AXES
    # On many axes, sampling a start of high rank in the spine costs more than a slight bend saves.
    cheap = 2 < u.ndim <= (_CHEAP_AXES if max(u.ranks) == 1 else FEW_AXES)
    pays = forecast.gain_of(_PAYS if travels or cheap else _PAYS_RARELY, tol)
    if not (asked or glance.gain > pays * (_ON_JOURNEY if travels else 1.0)):
        return None
    found = forecast.best_plan(equation.transport, Start.of(u), glance.axes, times, tol)
    # Beyond a few axes, a linear frame cannot afford to shear with a nonlinear flow on its way.
    pays *= _ON_JOURNEY if travels and u.ndim > FEW_AXES and found.until >= times[1] else 1.0
    return found if asked or found.benefit > pays else None


@busy("preparing a curved frame. Stop earlier, or give frame='linear'")
def _bend(run: Run, equation: RunEquation, u: RidgeTensor, asked: bool) -> str | None:
    """Let the run go on along a spine, or say why not."""
    state, own, tol = run.state, u.unbent.field, run.settings.tol
    if any(own.grid.periodic) or u.ndim > _MOST_AXES:
        return f"a spine serves up to {_MOST_AXES} axes, of which none is periodic"
    if own.broken or Summary.of(own) is None:
        return "the start is no smooth density"
    try:
        plan = _plan(equation, u, asked)
    except (ValueError, ArithmeticError) as error:
        return f"its frame cannot be followed ({error})"
    if plan is None:
        return "it does not pay"
    if not (isinstance(u, CurvedTensor) and u.chart == plan.start):
        try:
            own = remap.remapped(u, points_of(u), plan.start, _REMAPPING * tol / _STRICTER)
        except CoordflowError as error:
            return f"the start has to go into that frame, but {error}"
    state.restart(FTTField.of(own.own_cores, own.grid), Frame.identity(u.ndim), plan.start)
    state.box.level, state.long.active, state.long.foreseen = _REMAPPING * tol, True, _STRICTER
    state.long.bent_until = plan.until if plan.until < state.t_end else None
    state.box.note_given(own.grid, state.frame)
    return None


def leaves_linear(run: Run, u: RidgeTensor, frame: str) -> bool:
    """Put the run's state into a spine or a flow, if `frame` asks for that or allows it."""
    equation, asked = run.equation, frame == CURVED
    terms = (term for form in equation.samples() for term in form.linear) if equation else ()
    if not (asked or isinstance(u, CurvedTensor)) and all(
        _keeps_gaussians(term, u.ndim) for term in terms
    ):
        return False
    if (cause := obstacle(run, u)) is None:
        assert equation is not None
        transport = all(form.is_transport for form in equation.samples())
        if transport and _follow(run, equation, u, asked):
            return True
        cause = (
            _bend(run, equation, u.straightened() if isinstance(u, TransportedTensor) else u, asked)
            if asked or not transport
            else "it does not pay"
        )
    if asked and cause:
        raise CoordflowError(f"a curved frame cannot serve this run: {cause}. Leave frame out.")
    return cause is None


@busy("putting a bent density into a linear frame, where its rank is high. Stop earlier")
def straighten(run: Run, u: CurvedTensor, cause: str) -> RidgeTensor:
    """Put the run's state, which is u, into a linear frame. The `cause` is why it has to."""
    state, tol = run.state, run.settings.tol
    try:
        straight = remap.straightened(u, points_of(u), u.physical_grid, tol / 10)
    except CoordflowError as error:
        raise CoordflowError(
            f"at t = {state.time:.6g} {cause}. A linear frame cannot take over, since {error}. "
            "Stop earlier, or loosen tol."
        ) from None
    state.restart(straight.field.note_solved(tol), straight.frame)
    state.guards.cut, run.flow = state.guards.cut + tol / 10, None
    run.renew()
    return straight
