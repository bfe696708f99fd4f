"""Choose boxes that hold and resolve a case's solution down to a given level."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft

from benchmarks.everyday.box import Box
from benchmarks.everyday.case import Case
from benchmarks.everyday.discrete import Budget, Discrete, OverBudget
from benchmarks.everyday.exponential import Unstable
from benchmarks.everyday.formulas import columns
from benchmarks.everyday.marching import Plan, intervals, march
from coordflow.problems.arrays import Array

_PATHS = 1500
# The share of the paths that a box leaves out on each side, and that quantile of a Gaussian.
_LEFT_OUT, _QUANTILE = 0.003, 2.75
# In relaxation times: the step of the paths, and how long they take to explore.
_PATH_STEP, _EXPLORED = 0.02, 8.0
# The share of an axis's modes that count as its highest.
_TAIL = 0.1
_FEWEST_POINTS, _MOST_NODES = 24, 3e6
# On the paths' top speeds, and again whenever a box has proved too small or too coarse.
_SPEED_MARGIN = 1.15


def _reach(level: float) -> float:
    """The standard deviations at which a Gaussian, or its spectrum, has fallen to `level`."""
    return math.sqrt(-2 * math.log(level))


def _explore(case: Case, x: Array, begin: float, end: float, widening: float) -> list[Array]:
    """Follow sample paths. Returns their ends, the corners of their box, and their top speeds.

    With the noise made `widening` times as strong, rare excursions become common ones. That puts
    a face at the right level of a tail of any shape.
    """
    law, rng, d = case.law, np.random.default_rng(0), case.ndim
    entries = [entry for row in law.diffusion for entry in row]
    covered = [np.quantile(x, [_LEFT_OUT, 1 - _LEFT_OUT], axis=0)]
    speeds = np.zeros(d)
    confined = any(f != "0" for f in law.drift)
    for a, b, _ in law.signal.pieces(begin, end):
        span = min(b - a, _EXPLORED * case.relaxation) if confined else b - a
        steps = int(np.clip(span / case.relaxation / _PATH_STEP, 20, _EXPLORED / _PATH_STEP))
        h = span / steps
        for step in range(steps):
            g = law.signal(a + (step + 0.5) * h)
            diffusion = columns(entries, x, g=g).reshape(-1, d, d)
            sizes = np.sqrt(np.maximum(np.diagonal(diffusion, axis1=1, axis2=2), 0) * 2 * h)
            slope = columns(law.drift, x, g=g)
            guess = x + h * slope + widening * sizes * rng.standard_normal(x.shape)
            moved = guess + h / 2 * (columns(law.drift, guess, g=g) - slope)
            # A path that a stiff drift throws far out stays where it was.
            low, high = covered[-1]
            x = np.where((abs(moved - guess) < (high - low) / 4).all(axis=1)[:, None], moved, x)
            if step % 5 == 0:
                still = columns(law.drift, x, g=0.0)
                speeds = np.maximum(speeds, np.quantile(abs(still), 1 - _LEFT_OUT, axis=0))
                covered.append(np.quantile(x, [_LEFT_OUT, 1 - _LEFT_OUT], axis=0))
    return [x, np.min(covered, axis=(0, 1)), np.max(covered, axis=(0, 1)), speeds]


def _spectrum(u: Array, axis: int) -> Array:
    """For each mode of an axis, the share of the norm that it and the higher ones hold."""
    power = np.moveaxis(abs(fft.rfft(u, axis=axis)) ** 2, axis, 0)
    above = np.cumsum(power.reshape(len(power), -1).sum(axis=1)[::-1])[::-1]
    return np.sqrt(above / above[0])


def _flaws(states: Iterable[Array]) -> tuple[Array, Array]:
    """The last state, and each axis's worst share of the norm at each face and in the tail."""
    worst = np.zeros(1)
    for u in states:
        norm, flaws = np.linalg.norm(u), []
        for axis in range(u.ndim):
            faces = [np.linalg.norm(u.take(ends, axis)) / norm for ends in ([0, 1], [-2, -1])]
            spectrum = _spectrum(u, axis)
            flaws.append([*faces, spectrum[-math.ceil(_TAIL * len(spectrum))]])
        worst = np.maximum(worst, flaws)
    return u, worst


def _mended(box: Box, flaws: Array, level: float) -> Box:
    """A larger or finer box. A cut tail and a coarse grid mimic each other, so the worst leads."""
    flaws = np.where(np.array(box.periodic)[:, None] & [True, True, False], 0, flaws)
    for axis, own in enumerate(flaws):
        guilty = own > max(level, flaws.max() / 30)
        guilty[:2] &= own[:2] > own[2]
        shortfall = math.log(level) / np.log(np.clip(own, 1e-300, 0.1))
        lower, upper, finer = np.where(guilty, np.clip(shortfall**0.75, 1.12, 1.6), 1).tolist()
        box = box.changed(axis, (lower - 1) / 2, (upper - 1) / 2, finer)
    return box


def plan_for(case: Case, level: float, budget: Budget) -> tuple[Plan, Array]:
    """A plan whose faces and highest modes stay below `level`, and the solution by it."""
    periodic, widening = case.start.periodic, _reach(level) / _QUANTILE
    paths = case.start.scatter(_PATHS, widening, np.random.default_rng(1))
    for centre in case.sources:
        paths = np.concatenate([paths, paths[:_PATHS] - paths[:_PATHS].mean(axis=0) + centre])
    waves = _reach(level) / case.start.widths()
    boxes: list[Box] = []
    u = np.zeros(0)
    for begin, end in intervals(case):
        paths, low, high, speeds = _explore(case, paths, begin, end, widening)
        margin = 0.05 * (high - low) + case.front_speed * end / 2
        low, high = np.where(periodic, [[0], [2 * np.pi]], [low - margin, high + margin])
        sizes = np.maximum((high - low) * waves / np.pi / (1 - _TAIL), _FEWEST_POINTS)
        bounds, shape = tuple(zip(low.tolist(), high.tolist())), tuple(map(math.ceil, sizes))
        box = Box(bounds, shape, periodic, tuple(speeds.tolist())).faster(_SPEED_MARGIN)
        while True:
            if math.prod(box.shape) > _MOST_NODES:
                raise OverBudget
            first = boxes[-1].resampled(u, box) if boxes else case.start.values(box.axes())
            discrete = Discrete(case.law, box, budget)
            try:
                final, flaws = _flaws(march(discrete, first, begin, end, level, case.relaxation))
            except Unstable:
                flaws = np.tile([0, 0, 1.0], (case.ndim, 1))
            tried, box = box, _mended(box, flaws, level)
            if box == tried:
                break
            box = box.faster(_SPEED_MARGIN)
        boxes.append(box)
        u = final
        waves = np.array([box.waves(i)[_spectrum(u, i) > level][-1] for i in range(case.ndim)])
    return Plan(tuple(boxes), level), u
