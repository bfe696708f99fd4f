"""How fast an equation carries, mixes and amplifies its solution at the start of a step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.adapt.grid.extents import wavenumber
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING, folded, stopped
from coordflow.kernels.cores import entries
from coordflow.kernels.linalg import Array, finite, length
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import likely_nodes
from coordflow.run.forms import RunForms, points_under
from coordflow.run.state import RunState

# Values below this share of the peak are the tails.
_FAINT = 1e-4
# A negative diffusion below this share of the rest may be roundoff.
_UNSEEN = 1e-4
# The points under the solution, and anywhere in the box, at which rates are compared.
_OWN, _ANYWHERE = 64, 1000
# The velocity and the diffusion are averaged over this many points under the solution.
_POINTS = 8
# Ringing lies in the tails too, so a seam is read at points drawn with this power of the weight.
_TAILS = 0.25
# The flow's slope is read at this many values around the box, over this share of its length.
_AROUND, _NUDGE = 256, 1e-5
# The exponent of an amplification stops here, so that it cannot overflow.
_MOST_GROWTH = 100.0


class Rates(NamedTuple):
    """What holds for every attempt at one step."""

    #: Along each axis of the frame.
    speed: Array
    diffusion: Array
    #: The rate at which diffusion crosses the solution.
    mixing: float = 0.0
    #: The rate at which tails outgrow the solution.
    growth: float = 0.0
    #: The factor by which an error made now will count more in the end.
    magnified: float = 1.0
    #: The part of `growth` that is sure to last to the end.
    certain: float = 0.0
    #: The rate at which diffusion moves what lies in the tails, and for how long that adds up.
    leaking: float = 0.0
    memory: float = math.inf
    #: The most that `growth` can add up to.
    most: float = math.inf
    #: As `seam_rate`, for the box of one attempt.
    seam: float = 0.0


def grown(exponent: float) -> float:
    return math.exp(min(exponent, _MOST_GROWTH))


class Growth(NamedTuple):
    """A rate, and the time until a front has overrun the tails."""

    rate: float = 0.0
    lasting: float = math.inf
    #: The part of the rate that will last, because a front never runs out of room.
    certain: float = 0.0
    #: The most that the rate can add up to, because a flow flushes the tails.
    most: float = math.inf


def _flushed(at: Coefficients, grid: Grid, rate: float) -> float:
    """The logarithm of the most that values at these points can grow at this rate.

    If a flow v crosses them all faster than a front could run against it, ``exp(2 rate x / v)``
    bounds them. So they grow only on their way between two walls, unless the first one feeds them.
    """
    flows = [term.flux for term in at.terms.linear if len(term.directions) == 1]
    most, velocity, spreading = math.inf, at.velocity(), at.spreading()[0].max(axis=0)
    for k, axis in enumerate(grid.axes):
        for side, speed in enumerate((velocity[:, k].min(), -velocity[:, k].max())):
            fed = axis.walls[side] != ABSORBING and not all(
                stopped(axis.walls, f)[side] for f in flows
            )
            plain = all(axis.walls) and not (fed or any(axis.conditions))
            if plain and speed > 2 * math.sqrt(rate * spreading[k]):
                most = min(most, 2 * rate * axis.length / speed)
    return most


def _tail_growth(form: Form, field: FTTField, frame: Frame, diffusion: Array) -> Growth:
    """How the solution's far tails outgrow it, given the diffusion along each axis.

    A reaction such as ``u - u³`` saturates the solution while tiny values around it keep growing,
    and a coefficient may favour a distant place. Such tails decide where the solution will be, so
    they have to be kept more accurately than `tol`.
    """
    linear = form.nonlinear == ex.ZERO
    if (linear and all(term.directions for term in form.linear)) or not field.schmidt.norm:
        return Growth()
    anywhere = np.random.default_rng(0).integers(field.shape, size=(_ANYWHERE, field.ndim))
    nodes = np.vstack([likely_nodes(field, _OWN)[0], anywhere])
    at = Coefficients.at_nodes(form, field.grid, frame, nodes)
    values = np.abs(entries(field.own_cores, nodes)[:, 0])
    # A tail that only grows by being squeezed gains no mass, and takes over nothing.
    rates = at.rate(values.max() or 1.0) - at.compression(field.grid, frame)
    rates = finite(rates)
    tails = values < _FAINT * values.max()
    if not tails.any():
        return Growth()
    own = max(float(rates[:_OWN].mean()), 0.0) if linear else 0.0
    rate = max(float(rates[tails].max()) - own, 0.0)
    closed = all(axis.closed for axis in field.grid.axes)
    most = _flushed(Coefficients(form, at.points[tails]), field.grid, rate + own)
    if not (rate and closed and diffusion.all()):
        endless = not (linear or closed) and most == math.inf
        return Growth(rate, math.inf, endless * max(float(rates[tails].min()), 0.0), most)
    # Fronts close in from both sides, each at the speed of Fisher's.
    crossings = [axis.length for axis in field.grid.axes] / (4 * np.sqrt(rate * diffusion))
    return Growth(rate, float(tails.mean() * crossings.max()), 0.0, most)


def _memory(form: Form, field: FTTField, frame: Frame) -> float:
    """The time in which the equation forgets an error, if its flow contracts all around the box.

    If not, there may be a barrier. What crosses that depends on the faintest tails, and adds up.
    """
    if not form.conserving or form.nonlinear != ex.ZERO:
        return math.inf
    d, (lower, upper) = field.ndim, np.array(field.grid.bounds).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (max(_AROUND // d, _POINTS), 1, d))
    nudges = _NUDGE * (upper - lower) * np.eye(d + 1, d)
    points = frame(
        (folded(lower + shares * (upper - lower), field.grid.axes) + nudges).reshape(-1, d)
    )
    speeds = Coefficients(form, wrap(points, field.grid)).velocity() @ frame.inverse.gamma.T
    speeds = speeds.reshape(-1, d + 1, d)
    slopes = (speeds[:, :-1] - speeds[:, -1:]) / nudges.diagonal()[:, None]
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    decay = -np.linalg.eigvals(slopes).real.max() if len(slopes) else 0.0
    return 1 / decay if decay > 0 else math.inf


def seam_rate(form: Form, state: RunState) -> float:
    """The jump of the velocity between opposite open faces, over half their distance: its mean on
    lines through the solution and its tails, for the axis where that is greatest.

    What the highest modes hold rings across the box, and at this rate the jump turns it into mass.
    """
    grid, d = state.field.grid, state.field.ndim
    seams = [k for k, axis in enumerate(grid.axes) if not (axis.polynomial or axis.periodic)]
    if not (seams and state.field.schmidt.norm):
        return 0.0
    ends, rows = np.array([grid.axes[k].nodes[[0, -1]] for k in seams]).T, np.arange(len(seams))
    lines = state.frame.inverse(points_under(state.field, state.frame, _POINTS, _TAILS))
    places = np.tile(lines[:, None, None], (1, 2, len(seams), 1))
    places[:, :, rows, seams] = ends
    speeds = Coefficients(form, wrap(state.frame(places.reshape(-1, d)), grid)).velocity()
    across = (speeds @ state.frame.inverse.gamma.T).reshape(places.shape)[:, :, rows, seams]
    jumps = finite(np.abs(across[:, 0] - across[:, 1])).mean(axis=0)
    return float((2 * jumps / (ends[1] - ends[0])).max())


def _require_forward(diffusion: Array, time: float) -> None:
    sizes = np.sqrt(np.abs(diffusion.diagonal()))
    sizes = np.maximum(sizes, _UNSEEN * sizes.max() or 1.0)
    if np.linalg.eigvalsh(diffusion / np.outer(sizes, sizes))[0] < -_UNSEEN:
        raise CoordflowError(
            f"at t = {time:.6g} the diffusion is negative where the solution is, so the equation "
            "is ill-posed: its finest detail grows fastest. Check the sign of the diffusion."
        )


def _transport(form: Form, state: RunState) -> tuple[Array, Array]:
    """The usual speeds and diffusion matrix under the solution, in its frame."""
    at = Coefficients(form, points_under(state.field, state.frame, _POINTS))
    inverse = state.frame.inverse.gamma
    speed = np.abs(at.velocity() @ inverse.T).mean(axis=0)
    return finite(speed), finite(inverse @ at.diffusion().mean(axis=0) @ inverse.T)


def pace(field: FTTField, speed: Array, diffusion: Array) -> float:
    """How fast a speed and a diffusion along each axis change the field, apart from any layers."""
    waves = np.array([wavenumber(profile) for profile in field.profiles])
    return length(waves * (speed + diffusion * waves))


def change_ahead(equation: RunForms) -> float:
    """By how many times its size the rest of the run changes the solution, at its present pace."""
    state = equation.state
    speed, usual = _transport(equation.fullest, state)
    return (state.t_end - state.time) * pace(state.field, speed, usual.diagonal().clip(0))


def looks(equation: RunForms, most: int) -> int:
    """How often a forecast has to look at the rest of a run: the `most` times, unless that is too
    short to change the solution by its own size.
    """
    if equation.schedule.signals or equation.state.chart is not None:
        return most
    return max(math.ceil(most * min(change_ahead(equation), 1.0)), 1)


def rates_of(form: Form, state: RunState) -> Rates:
    field = state.field
    if not field.schmidt.norm:
        return Rates(np.zeros(field.ndim), np.zeros(field.ndim))
    speed, usual = _transport(form, state)
    order = max((len(term.directions) for term in form.linear), default=0)
    if order == 2 and not ex.uses(form.nonlinear, "along"):
        _require_forward(usual, state.time)
    diffusion = np.diag(usual).clip(0)
    crossing = diffusion * [wavenumber(profile) ** 2 for profile in field.profiles]
    mixing, leaking = np.where(field.grid.periodic, 0.0, crossing).max(), crossing.max()
    long = max(leaking, seam_rate(form, state)) * (state.t_end - state.t_start) > 1
    memory = _memory(form, field, state.frame) if long else math.inf
    rate, lasting, certain, most = _tail_growth(form, field, state.frame, diffusion)
    magnified = grown(min(rate * min(state.t_end - state.time, lasting), most))
    return Rates(speed, diffusion, mixing, rate, magnified, certain, leaking, memory, most)
