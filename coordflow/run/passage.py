"""What a moving frame passes between the stages of a step.

A frame may carry the solution over many of its widths in one step, which reads the equation at few
places. So a step is allowed only if those reproduce the coefficients all along the way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from coordflow.discretize.tables import affine_powers
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Stage
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.kernels.linalg import Array, length
from coordflow.ridge.frame import Frame

#: The terms at any time.
Timed = Callable[[float], Form]

# The way is followed by so many points of the solution, read so often for each width of travel,
# with at most so many coordinates in all.
_FOLLOWERS, _READINGS, _MOST_NUMBERS = 8, 4, 10**6
# Terms that change in time have to be made for each reading, so there are at most so many.
_MOST_TIMES = 512
# Stages that are at most this many widths apart overlap, so nothing lies between them.
_OVERLAP = 2.0
# A step's order is twice its polynomial's, so what that misses counts in full only where it adds
# up. Where it cancels, it counts with this share.
_CANCELLING = 0.1


def _weights(nodes: Sequence[float], count: int) -> Array:
    """``(count, nodes)``: interpolation from the nodes to the middles of equal parts of a step."""
    known = 2 * (np.array(nodes) - nodes[0]) / (nodes[-1] - nodes[0]) - 1
    places = (2 * np.arange(count) + 1) / count - 1
    return np.vander(places, len(nodes)) @ np.linalg.inv(np.vander(known))


def way(stages: Sequence[Stage], nodes: Sequence[float], count: int) -> list[Frame]:
    """The frames at both ends of a step whose stages lie at the `nodes`, and `count` between."""
    between = np.tensordot(_weights(nodes, count), [stage.frame.matrix for stage in stages], 1)
    return [stages[0].frame, *map(Frame, between), stages[-1].frame]


def _rates(form: Form, points: Array, to_widths: Array) -> Array:
    """At ``(n, followers, d)`` points: the velocity, and the sum of the other terms, in widths."""
    at = Coefficients(form, points.reshape(-1, points.shape[2]))
    others = np.zeros(len(at.points))
    for term, factor in form.linear.items():
        if len(term.directions) != 1 and term.weight != ex.ONE:
            strength = math.prod(length(to_widths @ direction) for direction in term.directions)
            others += factor * strength * at.values(term.weight)
    return np.column_stack([at.velocity() @ to_widths.T, others]).reshape(*points.shape[:2], -1)


def overlooked(
    stages: Sequence[Stage], nodes: Sequence[float], field: FTTField, form: Form | Timed
) -> float:
    """About the relative error that comes from what lies between the stages."""
    d = field.ndim
    if all(affine_powers(weight, d) for stage in stages for weight in stage.form.weights):
        return 0.0
    centre, widths = np.array([profile.moments() for profile in field.profiles]).T
    followers = centre + widths * np.random.default_rng(0).normal(size=(_FOLLOWERS, d))
    places = np.array([stage.frame(followers) for stage in stages])
    to_widths = stages[0].frame.inverse.gamma / widths[:, None]
    legs = np.abs(np.diff(places, axis=0) @ to_widths.T).max(axis=(1, 2))
    if not legs.max() > _OVERLAP:
        return 0.0
    count = int(min(_READINGS * len(legs) * legs.max(), _MOST_NUMBERS / (_FOLLOWERS * d)))
    weights = _weights(nodes, count if isinstance(form, Form) else min(count, _MOST_TIMES))
    points = np.concatenate([places, np.tensordot(weights, places, 1)])
    if isinstance(form, Form):
        rates = _rates(form, points, to_widths)
    else:
        times = [*nodes, *(weights @ nodes).tolist()]
        rates = np.vstack([_rates(form(t), at[None], to_widths) for t, at in zip(times, points)])
    missed = np.nan_to_num(rates[len(nodes) :] - np.tensordot(weights, rates[: len(nodes)], 1))
    sizes = np.maximum(np.abs(missed.mean(axis=0)), _CANCELLING * np.abs(missed).mean(axis=0))
    return length(sizes) / _FOLLOWERS**0.5 * (nodes[-1] - nodes[0])
