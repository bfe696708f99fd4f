"""Bayes' rule: a density times a likelihood, on a grid and in a frame that suit the product.

A sharp likelihood is approached through its powers, each of which shows where the next one lies.
The last product is still taken from the prior itself, so their errors do not add up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField, breaks
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, combine, evaluate, is_uniform, within
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resampling import named_like
from coordflow.fields.resolution import Profile
from coordflow.fields.tabulate import Tabulator, wrap
from coordflow.kernels.linalg import Array, finite
from coordflow.kernels.peaks import points_at
from coordflow.kernels.terms import Applied, Train, diagonal
from coordflow.ridge import box, products
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.ridge.lazy import Lazy, Space
from coordflow.ridge.mapping import apply_to_density, mixed_axes
from coordflow.ridge.statistics import likely_nodes, moments

# So many of the prior's nodes show how sharp a likelihood is. A power of it is mild if it leaves
# this share of them in play, and each power is so many times the last.
_SAMPLES, _IN_PLAY, _SHARPER = 256, 0.05, 9.0
# The box of a mild power holds all but this share of tol. The product is rounded to the second.
_HELD, _ROUNDED = 1e-3, 0.1
# An axis that does not resolve a product gets so many times its points.
_REFINED = 1.5
# Two axes of the frame are turned once the log-likelihood couples them so strongly. More than a
# few, or those of a prior of rank 1, are turned from the second figure on.
_COUPLED, _SLIGHTLY = 10.0, 1e-3
# Axes that are mixed anyway are also turned once the prior's correlations have an eigenvalue below
# this. Update after update, the frame would lose the density.
_ASKEW = 0.5
# Up to this share of a likelihood may be negative, which is noise.
_NEGATIVE = 0.01
# The log-likelihood is differentiated over this share of the prior's width.
_NUDGE = 1e-3


class Product(NamedTuple):
    """A prior times a likelihood."""

    field: FTTField
    frame: Frame
    #: The factor by which the prior's relative error has grown, if that lay evenly in its box.
    gain: float


def logarithm(node: Node) -> Node | None:
    """That of a product in which every varying factor is an exponential, or else None."""
    if node.op == "mul":
        parts = [*map(logarithm, node.args)]
        return None if None in parts else ex.add(*filter(None, parts))
    if node.op == "const":
        return ex.const(math.log(node.args[0])) if node.args[0] > 0 else None
    return node.args[1] if node.op == "call" and node.args[0] == "exp" else None


def _power(node: Node, share: float) -> Node:
    if (log := logarithm(node)) is not None:
        return ex.call("exp", ex.mul(ex.const(share), log))
    return node if share == 1 else ex.power(ex.call("abs", node), ex.const(share))


def _table(grid: Grid, frame: Frame, tol: float, anchors: Array | None = None) -> Tabulator:
    return Tabulator(grid, tol, frame.gamma, frame.shift, warm={}, sparing=True, anchors=anchors)


def _curvature(log: Node, place: Array, ways: Array, frame: Frame, grid: Grid) -> Array:
    """The second differences of a tree along the columns of `ways`, over one of each."""
    units = np.stack([ways.T, -ways.T])
    points = place + units[:, :, None, None] + _NUDGE * units[None, None]
    values = ex.columns([log], wrap(frame(points.reshape(-1, len(place))), grid), None)
    found = np.diff(np.diff(values.reshape(points.shape[:-1]), axis=0), axis=2)[0, :, 0]
    return np.asarray(finite(found + found.T) / (8 * _NUDGE))


def _turned(field: FTTField, frame: Frame, node: Node, tol: float) -> tuple[FTTField, Frame]:
    """The prior in a frame where it is white and the likelihood separates, if that pays."""
    grid, log = field.grid, logarithm(node) or ex.call("log", ex.call("abs", node))
    used = _table(grid, frame, tol).frame_axes(node)
    used = [k for k in used if not (grid.axes[k].polynomial or grid.axes[k].periodic)]
    if len(used) < 2 or box.cut_axes(field, tol):
        return field, frame
    (mean, covariance), gamma, inner = moments(field), np.eye(grid.ndim), np.ix_(used, used)
    coupling = _curvature(log, mean, np.diag(covariance.diagonal() ** 0.5)[:, used], frame, grid)
    slight = len(used) > FEW_AXES or max(field.schmidt.ranks(tol / _ROUNDED**2)) == 1
    widths = covariance.diagonal()[used] ** 0.5
    thinnest = np.linalg.eigvalsh(covariance[inner] / np.outer(widths, widths))[0]
    askew = thinnest < _ASKEW and set(used) <= set(mixed_axes(frame.gamma))
    if not (askew or np.abs(np.triu(coupling, 1)).max() > (_SLIGHTLY if slight else _COUPLED)):
        return field, frame
    gamma[inner] = np.linalg.cholesky(covariance[inner])
    gamma[inner] = (
        gamma[inner] @ np.linalg.eigh(_curvature(log, mean, gamma[:, used], frame, grid))[1]
    )
    step = Frame.of(gamma, mean * np.isin(range(grid.ndim), used))
    return apply_to_density(field, step, tol), frame @ step


def _mildest(node: Node, points: Array) -> float:
    """The power of the likelihood that leaves enough of these physical points in play."""
    log = logarithm(node)
    values = ex.columns([log or node], points, None)[:, 0]
    if log is None and -values.clip(max=0).sum() > _NEGATIVE * np.abs(values).sum():
        raise ValueError(f"a likelihood cannot be negative, but is {values.min():.3g} somewhere")
    logs, share = values if log else np.log(np.abs(values)), 1.0
    if not len(logs := logs[np.isfinite(logs)]) or ex.uses(node, "user"):
        return share
    while np.exp(share * (logs - logs.max())).sum() < _IN_PLAY * len(logs):
        share /= _SHARPER
    return share


def _finer(axis: Axis, factor: float) -> Axis:
    if isinstance(axis, PolynomialAxis):
        return axis.resized(factor * axis.size)
    return box.axis_for(axis.lower, axis.upper, factor * axis.bandwidth, axis.periodic)


def _around(profile: Profile, level: float) -> Axis:
    """The axis on which the next power is first tried. No wall or period moves."""
    axis, (lower, upper) = profile.axis, profile.support(level)
    if isinstance(axis, FourierAxis) and not axis.periodic:
        return box.axis_for(lower, upper, _REFINED * axis.bandwidth)
    return axis


def _sampled(prior: FTTField, frame: Frame, node: Node, tol: float, anchors: Array) -> Product:
    """The product by cross approximation. A black box on many axes has a far higher rank on its
    own.
    """
    grid = prior.grid

    def factor(places: Array) -> Array:
        return ex.columns([node], wrap(frame(places), grid), None)[:, 0]

    values = UserFunction(lambda y: evaluate(prior.own_cores, grid, y) * factor(y))
    field = box.tabulate_fitted(
        Node("user", (values, 0, None)), Frame.identity(grid.ndim), grid, tol, anchors
    )
    if field is None:
        raise CoordflowError(
            "no grid holds the posterior: the likelihood is too sharp, or is not smooth"
        )
    anywhere = within(grid, np.random.default_rng(0).random((_SAMPLES, grid.ndim)))
    size = np.sqrt(np.mean(factor(anywhere) ** 2))
    return Product(field, frame, size * prior.norm() / np.float64(field.norm()))


def _multiplied(
    prior: FTTField, frame: Frame, node: Node, grid: Grid, tol: float, anchors: Array
) -> tuple[FTTField, float]:
    """The product on this grid or a finer one, and its gain."""
    gain, before, used = 1.0, math.inf, _table(grid, frame, tol).frame_axes(node)
    volume = math.prod((prior.grid if k in used else grid).axes[k].length for k in range(grid.ndim))
    while True:
        level = max(_ROUNDED * tol / gain / _SHARPER, 1e-14)
        table = _table(grid, frame, level, anchors)(node)
        terms = [(1.0, Applied(diagonal(table), Train(prior.resampled(grid).own_cores)))]
        field = FTTField.of(combine(grid, terms, _ROUNDED * tol).cores, grid)
        if not (norm := field.norm()):
            return field, math.inf
        assumed, gain = gain, FTTField.of(table, grid).norm() / volume**0.5 * prior.norm() / norm
        # What the box cuts off shows in the highest modes too, and no finer grid helps that.
        tails = [p.tail * (p.tail > max(_ROUNDED * tol, p.face)) for p in field.profiles]
        worst = max(tails[k] for k in used or [0])
        stalled = before / 2 < worst < 3 * tol * gain
        if (not worst or stalled) and gain < _SHARPER * assumed:
            return field, gain
        axes = [
            _finer(a, _REFINED) if k in used and tails[k] else a for k, a in enumerate(grid.axes)
        ]
        if any(new.size > max(limits.axis_points, old.size) for new, old in zip(axes, grid.axes)):
            raise CoordflowError(
                f"the posterior needs over {limits.axis_points} points on an axis: the likelihood "
                "is too sharp for the prior's width, or is not smooth. Loosen tol."
            )
        grid, before, gain = named_like(Grid.of(axes), grid), worst or before, max(gain, 1.0)


@np.errstate(all="ignore")
def multiplied(prior: FTTField, frame: Frame, node: Node, tol: float, turns: bool) -> Product:
    """A field in its frame times a tree in x, to `tol`. Unless it `turns`, the frame stays."""
    if breaks.switches(node, prior.ndim):
        space = Space(prior.grid, frame)
        _, field, aliasing = products.resolved(
            Lazy.of(space, prior.own_cores).times(Lazy(space, node))
        )
        aliasing.warn_above(10 * tol)
        size = FTTField.of(_table(field.grid, frame, tol)(node), field.grid).norm()
        volume = math.prod(axis.length for axis in field.grid.axes)
        return Product(field, frame, size / volume**0.5 * prior.norm() / np.float64(field.norm()))
    prior = (
        prior
        if is_uniform(prior.grid)
        else box.fit(prior, _HELD * tol, box.MARGIN, box.open_axes(prior, tol))
    )
    if turns:
        prior, frame = _turned(prior, frame, node, _ROUNDED**2 * tol)
    grid, field = prior.grid, prior

    def places() -> Array:
        nodes, axes = likely_nodes(field, _SAMPLES, 0.5)[0], field.grid.axes
        within = np.random.default_rng(0).uniform(-0.5, 0.5, nodes.shape)
        cells = points_at([axis.weights for axis in axes], nodes)
        return points_at([axis.nodes for axis in axes], nodes) + within * cells

    if grid.ndim > FEW_AXES and ex.reads_all(node):
        return _sampled(prior, frame, node, tol, places()[:: _SAMPLES // 8])
    share = _mildest(node, wrap(frame(places()), grid))
    while True:
        field, gain = _multiplied(
            prior, frame, _power(node, share), grid, tol, places()[:: _SAMPLES // 8]
        )
        if share >= 1 or not math.isfinite(gain):
            return Product(field, frame, gain)
        used = _table(grid, frame, tol).frame_axes(node)
        axes = [
            _around(p, _HELD * tol) if k in used else p.axis for k, p in enumerate(field.profiles)
        ]
        grid, share = named_like(Grid.of(axes), grid), min(_SHARPER * share * (1 + 1e-9), 1.0)
