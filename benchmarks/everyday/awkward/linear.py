"""A linear drift from a Gaussian start, in closed form but for an integral over the pulses."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from benchmarks.everyday.awkward.answers import AGREEMENT, Answer
from benchmarks.everyday.awkward.trains import Train
from benchmarks.everyday.reference import NoReference
from coordflow.problems.arrays import Array

_SAMPLES = 4000
#: A mass, a mean and a covariance.
Bump = tuple[float, Array, Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Linear:
    """The drift is ``matrix x + g push`` and the diffusion ``noise + g heat``, for a signal g."""

    matrix: Array
    noise: Array
    start: Bump
    train: Train | None = None
    push: Array | float = 0.0
    heat: Array | float = 0.0
    #: A source, which is multiplied by g. It cannot stand beside a push or heat.
    source: Bump | None = None

    def _flow(self, span: float, halvings: int) -> tuple[Array, Array]:
        """The map of a mean, and the covariance that the noise adds."""
        a, d = self.matrix, len(self.matrix)
        # Van Loan's exponential holds exp(-span matrix), so it is accurate only for a short span.
        halvings += math.ceil(math.log2(1 + span * np.linalg.norm(a, 1)))
        both = expm(span / 2**halvings * np.block([[a, 2 * self.noise], [0 * a, -a.T]]))
        flow, added = both[:d, :d], both[:d, d:] @ both[:d, :d].T
        for _ in range(halvings):
            flow, added = flow @ flow, added + flow @ added @ flow.T
        return flow, added

    def bumps(self, t_end: float, resolution: int) -> list[Bump]:
        """The Gaussians that the solution is the sum of. A train must end at `t_end`."""
        (mass, mean, covariance), (flow, added) = self.start, self._flow(t_end, resolution)
        mean, covariance, fed = flow @ mean, flow @ covariance @ flow.T + added, []
        if self.train:
            period, ones = self.train.period, np.ones(len(mean))
            turn, gain = self._flow(period, resolution)
            for t, weight in zip(*self.train.rule(resolution)):
                flow, added = self._flow(period - t, resolution)
                for _ in range(self.train.count):
                    mean = mean + weight * flow @ (self.push * ones)
                    covariance = covariance + 2 * weight * (flow * self.heat) @ flow.T
                    if self.source:
                        size, centre, spread = self.source
                        fed.append((weight * size, flow @ centre, flow @ spread @ flow.T + added))
                    flow, added = turn @ flow, turn @ added @ turn.T + gain
        return [(mass, mean, covariance), *fed]


def _values(bumps: list[Bump], points: Array) -> Array:
    values = np.zeros(len(points))
    for mass, mean, covariance in bumps:
        root = np.linalg.cholesky(2 * covariance)
        z = np.linalg.inv(root) @ (points - mean).T
        values += mass * np.exp(-np.sum(z * z, axis=0)) / np.prod(np.pi**0.5 * root.diagonal())
    return values


def _rule(bumps: list[Bump]) -> tuple[Array, Array]:
    """Points from the square of the start's Gaussian and of a few of the others.

    They are drawn from as much wider a Gaussian as the dimension allows, to see the tails.
    """
    rng, widening = np.random.default_rng(0), (1 + 8 / len(bumps[0][1])) / 2
    chosen = [bumps[0], *bumps[1:][:: max(1, len(bumps) // 15)]]
    covers = [multivariate_normal(mean, widening * spread) for _, mean, spread in chosen]
    count = _SAMPLES // len(covers)
    points = np.vstack([cover.rvs(count, rng).reshape(count, -1) for cover in covers])
    return points, 1 / (count * sum(cover.pdf(points) for cover in covers))


def closed_form(model: Linear, t_end: float, tol: float) -> Answer:
    """With ever more nodes in a pulse and halvings of the time, until two results agree."""
    bumps = model.bumps(t_end, 2)
    points, weights = _rule(bumps)
    rough = _values(bumps, points)
    for resolution in (3, 5, 8, 12):
        found = Answer(points, weights, _values(model.bumps(t_end, resolution), points))
        disagreement = found.error(lambda _, rough=rough: rough)
        if disagreement <= AGREEMENT * tol:
            return replace(found, disagreement=disagreement)
        rough = found.values
    raise NoReference("the integrals over the pulses do not converge")
