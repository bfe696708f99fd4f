"""The functional that each kind of datum makes of a run, and its slopes by the adjoint.

Each function gives the slopes by some of its `names`, or raises `Unsuited`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from coordflow.discretize.dual import Dual
from coordflow.errors import Unsuited
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.inference import terms
from coordflow.inference.changes import Changes
from coordflow.inference.data import Data, Exits, Snapshots, Track, number
from coordflow.inference.filtering import Filter
from coordflow.inference.model import Model, words
from coordflow.inference.reverse import Functional, Reverse
from coordflow.inference.terms import Terms, central
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.ridge import points
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.tape import Taped

Slopes = dict[str, float]

# A dual's parts are made to this share of tol.
_PARTS = 0.1
# A sensor is differentiated over this share of a parameter.
_NUDGE = 1e-3


def _from_start(back: Reverse, tape: list[Taped]) -> Slopes:
    """The slopes, once the pass has gone through the first `tape` of all."""
    changes, model = back.changes, back.changes.model
    if points.place_of(changes.start) is not None:
        back.released(tape[0])
    slopes = back.slopes

    def started(name: str, x: float) -> Array:
        """Its size is that of a change of the start itself."""
        u = model.at({name: x}).start()
        return np.array([back.of(u), u.dot(changes.start) / changes.start.norm() ** 2])

    for name in slopes.keys() & changes.starting:
        try:
            slopes[name] += central(partial(started, name), model.values[name], back.tol)[0]
        except Unsuited:
            del slopes[name]
    return slopes


def mean(u: RidgeTensor, node: Node, tol: float) -> float:
    return u.expect(node, tol) * mass if (mass := u.integrate()) else 0.0


def moments(u: RidgeTensor, node: Node, tol: float) -> tuple[float, float]:
    """The mean of a tree, and the size to which the error of that is relative."""
    return mean(u, node, tol), abs(mean(u, ex.mul(node, node), tol)) ** 0.5 or 1.0


def of_mean(
    model: Model, end: float, node: Node, names: list[str], tol: float
) -> tuple[RidgeTensor, Slopes]:
    """The density at the `end`, and the slopes of a tree's mean under it."""
    changes, (run, tape) = Changes(model, names, places=True), model.taped([end], tol)
    value, size = moments(run.final, node, tol)
    back = Reverse(changes, tape[-1], tol)
    forms = (
        f
        for step in tape
        for f in (step.stage(0.5).form, *changes.forms(step.time + step.span / 2))
    )
    # A constant changes nothing where the mass is kept, and would never die out.
    level = value * (run.crossings is None and all(form.conserving for form in forms))

    def payoff(zero: Dual) -> Dual:
        given = zero.grid, zero.frame
        return Dual.of_mass(*given).on(*given, ex.add(node, ex.const(-level)), _PARTS * tol)

    back.through(tape, Functional({end: payoff}), value - level, size)
    return run.final, _from_start(back, tape)


def _of_snapshots(
    model: Model, data: Snapshots, names: list[str], tol: float
) -> tuple[Terms, Slopes]:
    if not data.times.all():
        raise Unsuited
    changes, (run, tape) = Changes(model, names, places=True), model.taped(data.times, tol)
    found, states = terms.of_snapshots(run, data, tol), {}

    def added(u: RidgeTensor, samples: Array, weights: Array, dual: Dual) -> Dual:
        mass = u.integrate()
        whole = Dual.of_mass(dual.grid, dual.frame, -float(weights @ u(samples)) / mass**2)
        return dual.plus(whole.cores).plus_values(samples, weights / mass, _PARTS * tol)

    parts = np.split(found.slopes, np.cumsum([*map(len, data.samples)])[:-1])
    for time, u, samples, weights in zip(
        run.times.tolist(), run.states, data.samples, parts, strict=True
    ):
        states[time] = partial(added, u, samples, weights)
    (back := Reverse(changes, tape[-1], tol)).through(
        tape, Functional(states), 0.0, len(found.logs)
    )
    return found, _from_start(back, tape)


def _of_exits(model: Model, data: Exits, names: list[str], tol: float) -> tuple[Terms, Slopes]:
    changes, fluxes = (
        Changes(model, names, places=False),
        terms.Fluxes(model, data.times, tol, taped=True),
    )
    found, tape = terms.of_exits(model, data, tol, fluxes), fluxes.tape
    delay, lapse = (number(getattr(data, n), model.values, n) for n in ("non_decision", "lapse"))
    own, times = fluxes(data.times - delay), data.times - delay
    weights, axes = np.zeros(own.shape), data.axes(changes.start.grid)
    weights[np.arange(len(data)), axes, data.sides] = (1 - lapse) * found.slopes
    given = Functional({}, times, weights), float(np.vdot(weights, own)), weights.sum() * own.max()
    (back := Reverse(changes, tape[-1], tol)).through(tape, *given)
    slopes = _from_start(back, tape)

    def observed(name: str, x: float) -> Array:
        return terms.of_exits(model.at({name: x}), data, tol, fluxes).logs

    for name in slopes.keys() & words([data.non_decision, data.lapse]):
        slopes[name] += central(partial(observed, name), model.values[name], tol).sum()
    return found, slopes


def _of_track(model: Model, track: Track, names: list[str], tol: float) -> tuple[Terms, Slopes]:
    changes, values = Changes(model, names, places=True), model.values
    run = Filter(model, track, tol, taped=True).run()
    if not (tapes := [cycle.tape for cycle in run.cycles if cycle.tape]):
        raise Unsuited
    back = Reverse(changes, tapes[-1][-1], tol)
    back.dual = Dual.of_mass(run.cycles[-1].state.grid, run.cycles[-1].state.frame)
    sensed = words([track.observe, np.array(track.variance, object).tolist(), track.likelihood])
    by_sensor = dict.fromkeys(changes.names, 0.0)
    for index, (_, _, level, _, tape, _) in reversed([*enumerate(run.cycles)]):
        u = run.before(index)
        grid, frame = (
            (tape[-1].grid, tape[-1].frame(1.0)) if tape else (u.field.piecewise.grid, u.frame)
        )
        later, back.tol = back.dual, level
        for name in by_sensor.keys() & sensed:
            step = _NUDGE * (abs(values[name]) or 1.0)
            sides = (
                run.weighing(index, values | {name: values[name] + way * step}) for way in (1, -1)
            )
            back.dual = later.on(grid, frame, ex.minus(*sides), _PARTS * level)
            change = train.dot(back.dual.cores, tape[-1].state(1.0)) if tape else back.of(u)
            by_sensor[name] += change / (2 * step)
        back.dual = later.on(grid, frame, run.weighing(index), _PARTS * level)
        if tape:
            changes.begin_with(u)
            back.through(tape, Functional({}), 1.0, tol / level)
    slopes = {name: x + by_sensor[name] for name, x in _from_start(back, tapes[0]).items()}
    return terms.of_track(run), slopes


def of_data(model: Model, data: Data, names: list[str], tol: float) -> tuple[Terms, Slopes]:
    """The terms of a log-likelihood, and the slopes of their sum."""
    if isinstance(data, Track):
        return _of_track(model, data, names, tol)
    if isinstance(data, Snapshots):
        return _of_snapshots(model, data, names, tol)
    return _of_exits(model, data, names, tol)
