"""When an equation changes in time: where it jumps, and how long a step may be to follow it.

A step sees the equation at a few times only. So the factors that depend on time, the *signals*,
are sampled beforehand, and a step is allowed only if its nodes reproduce the samples between them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.fields import expressions as ex
from coordflow.fields import tracing
from coordflow.fields.bounds import Line, curved_parts
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array

#: Takes ``(n,)`` times to ``(n, channels)`` values.
Signal = Callable[[Array], Array]

#: The equal parts at which a run is sampled at least: for a formula, and for code that has none.
FORMULA_SAMPLES, CODE_SAMPLES = 4096, 512
# Bisection narrows an interval to the last digit of a time in this many halvings.
_HALVINGS = 52
# A difference between samples may be a jump if it is this many times that on one side of it,
_ABRUPT = 3
# and is one if this share of it is left after the halvings.
_LASTING = 0.2
# A signal is steady if it stays within this share of its range.
_STEADY = 1e-12
# A step's order is twice its polynomial's, so signals are followed only to this many times tol,
# but at least to this share of their range. A step that fails to is shortened by this factor.
_FOLLOWED, _ROUGHEST, _SHORTER = 30, 1e-2, 0.8


class Span(NamedTuple):
    """A step's length, the times at which it reads the equation, and whether that stands still."""

    length: float
    nodes: list[float]
    steady: bool


def _factors(node: Node) -> Iterator[Node]:
    """The largest parts that depend on t alone, and the smallest that mix it with x or u."""
    if not ex.uses(node, "t"):
        return
    if node.op in ("add", "mul", "along") and not _only_time(node):
        for arg in node.args:
            yield from _factors(arg) if isinstance(arg, Node) else ()
    else:
        yield node


def _only_time(node: Node) -> bool:
    return not any(ex.uses(node, op) for op in ("x", "linear", "user", "u"))


def _formula(node: Node, points: Array) -> Signal:
    """The tree at the points, for all times at once."""
    points = points[:1] if _only_time(node) else points

    def signal(times: Array) -> Array:
        where = Coefficients(Form({}, {}, ex.ZERO), np.tile(points, (len(times), 1)))
        where.fix_times(np.repeat(times, len(points)))
        return where.symbol(node, 0.5, 1.0).reshape(len(times), -1)

    return signal


def _code(node: Node, points: Array) -> Signal:
    def at(time: float) -> Array:
        return Coefficients(Form({}, {}, ex.ZERO), points).symbol(ex.at_time(node, time), 0.5, 1.0)

    return lambda times: np.array([at(time) for time in times.tolist()])


def _function(function: Any, points: Array) -> Signal:
    return lambda times: np.array([function(points, t, False).ravel() for t in times.tolist()])


def _resolving_times(node: Node, points: Array, start: float, end: float) -> Array:
    """Samples between which the tree's bounds leave room for no pulse, at any of the points."""
    times = np.linspace(start, end, FORMULA_SAMPLES + 1)
    parts = [part for part in curved_parts(node) if ex.uses(part, "t")]
    for i, point in enumerate(points):
        times = Line(point).samples([part for part in parts if not (i and _only_time(part))], times)
    return times


def _inside(node: Node, points: Array) -> Iterator[Node]:
    """The formulas in t that a black box is given or multiplied by, or that it uses itself."""
    for part in ex.walk(node):
        if part.op == "user" and ex.uses(part, "t"):
            yield from tracing.times_in(part.args[0], points)
        elif _only_time(part) and part.op in ("call", "pow"):
            yield part


def sampled(trees: Sequence[Node], points: Array, start: float, end: float) -> list[Sampled]:
    """The signals of the trees over a run. A formula misses nothing. Code is only sampled, but the
    formulas of the time that it uses are signals too.
    """
    factors = dict.fromkeys(factor for tree in trees for factor in _factors(tree))
    boxes = [node for node in factors if ex.uses(node, "user")]
    functions = {node.args[0]: node for node in boxes if node.op == "user"}
    boxes = [node for node in boxes if node.op != "user"]
    factors |= dict.fromkeys(p for n in (*boxes, *functions.values()) for p in _inside(n, points))
    formulas = [node for node in factors if ex.uses(node, "t") and not ex.uses(node, "user")]
    code = [*(_function(f, points) for f in functions), *(_code(node, points) for node in boxes)]
    even = np.linspace(start, end, CODE_SAMPLES + 1)
    return [
        *(Sampled(_formula(n, points), _resolving_times(n, points, start, end)) for n in formulas),
        *(Sampled(signal, even) for signal in code),
    ]


def recorded_signals(terms_at: Callable[[float], Form], points: Array) -> list[Signal]:
    """The signals of a right-hand side that computes with the time itself, one for each kind of
    term.
    """
    known: dict[float, Coefficients] = {}

    def of(kind: Callable[[Coefficients], Array]) -> Signal:
        def signal(times: Array) -> Array:
            for time in set(times.tolist()) - set(known):
                known[time] = Coefficients(terms_at(time), points)
            return np.array([kind(known[time]).ravel() for time in times.tolist()])

        return signal

    def sources(at: Coefficients) -> Array:
        return sum((f * at.values(n) for n, f in at.terms.sources.items()), np.zeros(len(points)))

    def rest(at: Coefficients) -> Array:
        others = [(t, f) for t, f in at.terms.linear.items() if len(t.directions) not in (1, 2)]
        return sum(
            (f * at.values(t.weight) for t, f in others), at.symbol(at.terms.nonlinear, 0.5, 1)
        )

    return [of(kind) for kind in (Coefficients.velocity, Coefficients.diffusion, sources, rest)]


def stands_still(values: Array) -> bool:
    """Whether a signal's values are the same at all their times."""
    values = np.nan_to_num(values)
    return bool(np.ptp(values, axis=0).max() <= _STEADY * np.abs(values).max())


def _bisected(signal: Signal, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Narrow each interval on its greatest change. Also the change left."""
    before, after = signal(lower), signal(upper)
    first = _distance(before, after)
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        value = signal(middle)
        early = _distance(before, value) >= _distance(value, after)
        lower, upper = np.where(early, lower, middle), np.where(early, middle, upper)
        before, after = (
            np.where(early[:, None], before, value),
            np.where(early[:, None], value, after),
        )
        if (_distance(before, after) < _LASTING * first).all():
            break
    return upper, _distance(before, after) / first


def _distance(first: Array, second: Array) -> Array:
    return np.nan_to_num(np.abs(first - second)).max(axis=1)


class Sampled:
    """One signal over a run."""

    def __init__(self, signal: Signal, times: Array) -> None:
        self.signal, self.times, self.values = signal, times, signal(times)
        finite = self.values[np.isfinite(self.values).all(axis=1)]
        self.range = float(np.ptp(finite, axis=0).max()) if len(finite) else 0.0

    def jumps(self) -> Array:
        changes = _distance(self.values[1:], self.values[:-1])
        beside = np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1]))
        places = np.flatnonzero(changes > np.maximum(_ABRUPT * beside, _STEADY * self.range))
        if not len(places):
            return np.zeros(0)
        times, left = _bisected(self.signal, self.times[places], self.times[places + 1])
        return times[left >= _LASTING]

    def missed(self, nodes: Array) -> tuple[float, float]:
        """As shares of the range: how much the signal varies between the first and the last of
        the `nodes`, and how far it strays from the polynomial through them.
        """
        first, last = np.searchsorted(self.times, nodes[[0, -1]])
        at_nodes, span = self.signal(nodes), nodes[-1] - nodes[0]
        between, at_nodes = self.values[first:last] - at_nodes[0], at_nodes - at_nodes[0]
        places, known = (2 * (t - nodes[0]) / span - 1 for t in (self.times[first:last], nodes))
        powers = np.linalg.solve(np.vander(known), at_nodes)
        strays = np.abs(np.vander(places, len(nodes)) @ powers - between).max(initial=0.0)
        varies = max(np.abs(at_nodes).max(), np.abs(between).max(initial=0.0))
        scale = self.range or np.finfo(float).tiny
        return float(varies / scale), float(strays / scale)


class Schedule:
    """The signals of one run. `slack` is a time too short to matter, but longer than roundoff."""

    def __init__(self, signals: Sequence[Sampled], slack: float) -> None:
        self.signals, self.slack = signals, slack
        self.jumps = np.sort(np.concatenate([np.zeros(0), *(s.jumps() for s in signals)]))

    def phases(self, start: float, end: float) -> list[float]:
        """The start, and the times up to `end` at which each signal is at its largest."""
        times = [start + self.slack]
        for signal in self.signals:
            sizes = np.nan_to_num(np.abs(signal.values)).max(axis=1, initial=0.0)
            times.append(float(signal.times[(sizes * (signal.times >= start)).argmax()]))
        return [min(max(time, times[0]), end) for time in times]

    def next_jump(self, time: float) -> float:
        """The first jump after `time`, or infinity."""
        return float(self.jumps[self.jumps > time + 4 * self.slack].min(initial=np.inf))

    def jumps_at(self, time: float) -> bool:
        return bool((np.abs(self.jumps - time) <= 4 * self.slack).any())

    def span(self, time: float, length: float, shares: Array, tol: float) -> Span:
        """The longest step of at most `length` whose nodes, at these shares, follow the signals.

        Its first and last node lie just inside it, clear of any jump.
        """
        allowed, length = min(_FOLLOWED * tol, _ROUGHEST), min(length, self.next_jump(time) - time)
        while True:
            inset = min(self.slack, 1e-3 * length)
            nodes = np.clip(time + length * shares, time + inset, time + length - inset)
            varies, strays = np.max([(0.0, 0.0), *(s.missed(nodes) for s in self.signals)], axis=0)
            if not strays > allowed or length < 10 * self.slack:
                return Span(length, nodes.tolist(), bool(varies <= _STEADY))
            length *= _SHORTER
