"""Turn a model of unit size and rate into a case with a random place, angle and units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.everyday.case import Case, Law
from benchmarks.everyday.formulas import combination, grouped, short, times, total
from benchmarks.everyday.starts import Gaussians, Profile, Start
from coordflow.problems import GaussianMixture, random_rotation
from coordflow.problems.arrays import Array

Matrix = tuple[tuple[str, ...], ...]

_shorten = np.vectorize(short)


class Draft:
    """A family writes its model in ``z``, and the case is posed in ``x = centre + frame z``."""

    def __init__(self, rng: np.random.Generator, ndim: int) -> None:
        self.rng, self.ndim = rng, ndim
        self.time = short(self.scale(0.2, 5))
        self.length = self.scale(0.02, 50) if self.chance(0.15) else self.scale(0.4, 2.5)
        self.place()

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def between(self, low: float, high: float) -> float:
        return short(self.rng.uniform(low, high))

    def signed(self, low: float, high: float) -> float:
        return self.pick(-1, 1) * self.between(low, high)

    def scale(self, low: float, high: float) -> float:
        """A log-uniform number."""
        return short(math.exp(self.rng.uniform(math.log(low), math.log(high))))

    def by_ndim(self, *values: float) -> float:
        """Ranges narrow with the dimension, so that a dense reference stays affordable."""
        return values[self.ndim - 1]

    def rotation(self) -> Array:
        return random_rotation(self.ndim, int(self.rng.integers(2**32)))

    def place(self, turned: bool = True, angles: int = 0) -> None:
        """Choose the coordinates. The first `angles` axes are periodic, and keep their scale."""
        d = self.ndim
        self.periodic = tuple(i < angles for i in range(d))
        if angles:
            self.length = 1.0
        stretch = np.where(self.periodic, 1, self.length * self.rng.uniform(0.8, 1.25, d))
        self.frame = (self.rotation() if turned and not angles else np.eye(d)) * stretch
        self.centre = self.length * self.rng.uniform(-2, 2, d)
        inverse, names = np.linalg.inv(self.frame), [f"x{i + 1}" for i in range(d)]
        self.z = [
            grouped(combination([*row, -row @ self.centre], [*names, "1"])) for row in inverse
        ]

    def drift(self, components: Sequence[str]) -> tuple[str, ...]:
        """A vector field of the model, in the case's coordinates."""
        return tuple(combination(row / self.time, components) for row in self.frame)

    def rate(self, value: float, text: str = "1") -> str:
        return times(value / self.time, text)

    def diagonal(self, sizes: Sequence[float], factors: Sequence[str] | None = None) -> Matrix:
        """A diffusion along the case's axes, with each entry times a formula."""
        unit, factors = self.length**2 / self.time, factors or ["1"] * self.ndim
        return tuple(
            tuple(times(unit * size * (i == j), factor) for j in range(self.ndim))
            for i, (size, factor) in enumerate(zip(sizes, factors))
        )

    def noise(self, size: float) -> Matrix:
        """A constant diffusion: one number, a diagonal or a full matrix."""
        form = self.pick("number", "number", "diagonal", "matrix")
        if form == "number":
            return self.diagonal([size] * self.ndim)
        sizes = size * self.rng.uniform(0.7, 1.5, self.ndim)
        if form == "diagonal":
            return self.diagonal(sizes.tolist())
        turn = self.rotation()
        matrix = turn * sizes @ turn.T * self.length**2 / self.time
        return tuple(tuple(map(times, row)) for row in (matrix + matrix.T) / 2)

    def point(self, z: Array) -> Array:
        return _shorten(self.centre + self.frame @ z)

    def gaussians(
        self, narrowest: float, widest: float, offset: float = 1.0, mixed: float = 0.25
    ) -> Gaussians:
        """A start with widths in the given range. It is a mixture with the probability `mixed`."""
        count = self.pick(2, 2, 3) if self.chance(mixed) else 1
        weights = _shorten(self.rng.dirichlet([4] * count))
        means, covariances = [], []
        for _ in range(count):
            widths = [self.scale(narrowest, widest) for _ in range(self.ndim)]
            factor = self.frame @ self.rotation() * widths
            means.append(self.point(self.rng.uniform(-offset, offset, self.ndim)))
            covariances.append(_shorten(factor @ factor.T))
        return Gaussians(GaussianMixture(weights, np.array(means), np.array(covariances)))

    def profile(self) -> Profile:
        """A bump on each periodic axis, times a Gaussian on each of the others."""
        exponents, bounds = [], []
        for i, periodic in enumerate(self.periodic, 1):
            if periodic:
                bump = f"cos(x{i} - {self.between(0, 6.28)})"
                exponents.append(times(self.between(0.5, self.by_ndim(5, 4, 2)), f"{bump} - 1"))
                bounds.append((0.0, 2 * np.pi))
            else:
                mean, width = short(self.centre[i - 1] + self.between(-1, 1)), self.between(0.5, 1)
                exponents.append(times(-0.5 / width**2, f"({total(f'x{i}', times(-mean))})**2"))
                bounds.append((short(mean - 7.5 * width), short(mean + 7.5 * width)))
        text = times(self.between(0.2, 0.9), f"exp({total(*exponents)})")
        return Profile(text, tuple(bounds), self.periodic)

    def duration(self, longest: float = 1000) -> float:
        """A ``t_end`` of 0.1 to `longest` relaxation times."""
        return short(self.time * self.scale(0.1, longest))

    def case(self, name: str, law: Law, start: Start, t_end: float, **hints: Any) -> Case:
        tol = float(f"1e-{self.rng.integers(3, self.by_ndim(7, 7, 5), endpoint=True)}")
        case = Case(name=name, law=law, start=start, t_end=t_end, tol=tol, relaxation=self.time)
        # A black box hides a pulse from any solver, and `cf.PDE` takes only text.
        possible = law.conserves_mass and len(law.signal.breaks) < 2
        return replace(case, as_functions=possible and self.chance(0.26), **hints)
