"""Log-likelihoods and expectations with their slopes by the equation's parameters."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.expressions import Node
from coordflow.inference.adjoint import Leg, differentiable
from coordflow.inference.data import Condition, Track, conditions
from coordflow.inference.filtering import Filter
from coordflow.inference.model import Model, words
from coordflow.inference.smoothing import DATA_TOL, backwards
from coordflow.inference.terms import Likelihood, Terms, central
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge import bayes
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.settings import checked_tol

# A formula is differentiated over this share of a parameter.
_NUDGE = 1e-4


def model_in(model: Model, condition: Condition) -> Model:
    """The model of one condition."""
    model.names(condition.parameters, "a condition")
    return Model.of(model.pde, model.u0 if condition.u0 is None else condition.u0).at(
        condition.parameters
    )


def warn_if_lost(terms: Terms, tol: float) -> None:
    if len(lost := np.flatnonzero(terms.lost)):
        warn_accuracy(
            f"the density is below its error at {len(lost)} of the data, first at index "
            f"{lost[0]}. Each counts as tol = {tol:g} times a usual density, and steers no fit. "
            "Outliers among "
            "exits call for a lapse rate."
        )


def _nudged(model: Model, name: str) -> tuple[dict[str, float], dict[str, float], float]:
    values = model.values
    step = _NUDGE * (abs(values[name]) or 1.0)
    return values | {name: values[name] + step}, values | {name: values[name] - step}, 2 * step


def _by_sensor(run: Filter, index: int, state: RidgeTensor, name: str) -> float:
    """The mean slope of an observation's log-likelihood, given all the observations."""
    *sides, width = _nudged(run.model, name)
    if (found := [run.sensor(index, values) for values in sides])[0] == found[1]:  # type: ignore[arg-type]
        return 0.0
    (above, up), (below, down) = found  # type: ignore[misc]
    logs = [
        bayes.logarithm(node) or ex.call("log", ex.call("abs", node)) for node in (above, below)
    ]
    return state.expect(ex.mul(ex.const(1 / width), ex.minus(*logs)), run.tol) + (up - down) / width  # type: ignore[no-any-return]


def _of_track(
    model: Model, track: Track, names: list[str], tol: float
) -> tuple[Terms, dict[str, float]]:
    run, changes = Filter(model, track, tol).run(), differentiable(model, names)
    logs, slopes = (
        np.array([cycle.log_evidence for cycle in run.cycles]),
        dict.fromkeys(changes, 0.0),
    )
    sensed = words([track.observe, np.array(track.variance, object).tolist(), track.likelihood])
    acting = {name: tree for name, tree in changes.items() if tree != ex.ZERO}
    if changes:
        for index, (state, shares) in zip(
            range(len(track))[::-1], backwards(run, acting), strict=True
        ):
            for name in changes:
                slopes[name] += shares.get(name, 0.0) + (
                    name in sensed and _by_sensor(run, index, state, name)
                )
    return Terms(logs, np.zeros(len(logs), bool)), slopes


@single_thread
def log_likelihood(
    pde: Any, u0: Any, data: Any, tol: float = DATA_TOL, *, gradient: Iterable[str] | None = None
) -> Any:
    """The log-likelihood of a `Track`, of `Snapshots`, of `Exits`, or of a list of such or of
    `Condition`.

    `u0` is the density at t = 0, or a function that makes it from a dictionary of the parameters.
    With `gradient`, a list of the equation's parameters, the result is that value and a dictionary
    of its slopes. `tol` is the error of each datum's density.
    """
    shared, tol, value = Model.of(pde, u0), checked_tol(tol), 0.0
    slopes = dict.fromkeys(shared.names(gradient or (), "gradient"), 0.0)
    for condition in conditions(data):
        model, own = model_in(shared, condition), condition.data
        names, likelihood = (
            [n for n in slopes if n not in condition.parameters],
            Likelihood(model, own, tol),
        )
        terms, found = (
            _of_track(model, own, names, tol) if isinstance(own, Track) else (likelihood({}), {})
        )
        warn_if_lost(terms, tol)
        value += float(terms.logs.sum())
        for name in names:
            slopes[name] += found[name] if name in found else likelihood.slope(name)
    return value if gradient is None else (value, slopes)


@single_thread
def sensitivity(
    pde: Any,
    u0: Any,
    t_end: float,
    f: Any,
    tol: float = DEFAULT_TOL,
    *,
    gradient: Iterable[str] | None = None,
) -> tuple[float, dict[str, float]]:
    """The mean of `f` at `t_end`, and its slopes by the parameters in `gradient`, which are all by
    default.

    The process starts from the density `u0` at t = 0, and a path that a wall absorbs counts as
    zero. `f` is an expression, which may use the parameters, or a function of physical points.
    """
    model, tol, end = Model.of(pde, u0), checked_tol(tol), checks.positive(t_end, "t_end")
    names = model.names(model.values if gradient is None else gradient, "gradient")

    def payoff(u: RidgeTensor, values: dict[str, float]) -> Node:
        return u.coefficient(f, end, parameters=values).lazy.coefficient

    def mean(u: RidgeTensor, node: Node) -> float:
        return u.expect(node, tol) * mass if (mass := u.integrate()) else 0.0

    def solved(name: str, x: float) -> Array:
        u = (own := model.at({name: x})).solve([end], tol).final
        return np.array([mean(u, payoff(u, own.values)) / size])

    def repaid(name: str, x: float) -> Array:
        return np.array([mean(u, payoff(u, model.values | {name: x})) / size])

    run = model.solve([end], tol)
    u, changes, slopes = run.final, differentiable(model, names), {}
    value, size = (
        mean(u, node := payoff(u, model.values)),
        abs(mean(u, ex.mul(node, node))) ** 0.5 or 1.0,
    )
    if acting := {name: tree for name, tree in changes.items() if tree != ex.ZERO}:
        leg = Leg(model, model.start(), [0.0, *run.history.time[1:]], node, value, size, tol)
        with np.errstate(all="ignore"):
            slopes = leg.back(acting)[1]
    for name in names:
        rest = solved if name not in changes else repaid if name in words(f) else None
        slope = central(partial(rest, name), model.values[name], tol)[0] if rest else 0.0
        slopes[name] = slopes.get(name, 0.0) + float(slope * size)
    return value, {name: slopes[name] for name in names}
