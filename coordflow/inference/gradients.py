"""Log-likelihoods and expectations with their slopes by the equation's parameters.

The adjoint gives those that it can, and differences the rest.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from coordflow.errors import Unsuited, warn_accuracy
from coordflow.fields import checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.expressions import Node
from coordflow.inference import adjoints
from coordflow.inference.data import Condition, conditions
from coordflow.inference.model import Model, words
from coordflow.inference.smoothing import DATA_TOL
from coordflow.inference.terms import Likelihood, Terms, central
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.settings import checked_tol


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
            "Outliers among exits call for a lapse rate."
        )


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
        model, names = (
            model_in(shared, condition),
            [n for n in slopes if n not in condition.parameters],
        )
        likelihood, terms = Likelihood(model, condition.data, tol), None
        found: dict[str, float] = {}
        with suppress(Unsuited), np.errstate(all="ignore"):
            terms, found = adjoints.of_data(model, condition.data, names, tol)
        warn_if_lost(terms := terms or likelihood({}), tol)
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

    def solved(name: str, x: float) -> Array:
        u = (own := model.at({name: x})).solve([end], tol).final
        return np.array([adjoints.mean(u, payoff(u, own.values), tol) / size])

    def repaid(name: str, x: float) -> Array:
        return np.array([adjoints.mean(u, payoff(u, model.values | {name: x}), tol) / size])

    try:
        with np.errstate(all="ignore"):
            u, slopes = adjoints.of_mean(
                model, end, payoff(model.start(), model.values), names, tol
            )
    except Unsuited:
        u, slopes = model.solve([end], tol).final, {}
    value, size = adjoints.moments(u, payoff(u, model.values), tol)
    for name in names:
        rest = solved if name not in slopes else repaid if name in words(f) else None
        slope = central(partial(rest, name), model.values[name], tol)[0] if rest else 0.0
        slopes[name] = slopes.get(name, 0.0) + float(slope * size)
    return value, {name: slopes[name] for name in names}
