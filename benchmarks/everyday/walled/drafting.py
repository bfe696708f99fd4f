"""Lay out walled, open and periodic axes, and draw the drifts and starts that suit them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.everyday.case import Case, Law
from benchmarks.everyday.drafting import Draft, Matrix
from benchmarks.everyday.formulas import short, times, total
from benchmarks.everyday.starts import Profile, Walls

REFLECTING, ABSORBING = "reflecting", "absorbing"
INTERVAL, HALF_LINE, OPEN, PERIODIC = "interval", "half-line", "open", "periodic"

# A Gaussian has fallen below 1e-12 this many widths from its centre.
_REACH = 7.5
# The nodes that hold a Gaussian to 1e-10 on an axis with walls, for each width along the axis.
_NODES_PER_WIDTH = 3.6
# In the model's units, the stretch of each kind of axis that the reference starts with.
_EXTENTS = {INTERVAL: (0, 2), HALF_LINE: (0, 4), OPEN: (-4, 4)}


class WalledDraft(Draft):
    """In the model an interval is ``0 < z < 2`` and a half-line ``z > 0``. Either may be mirrored.

    The axis `main` is the one that a family is about.
    """

    def lay(self, main: str, *others: str, wall: str | None = None) -> None:
        """The other axes are of any of the kinds `others`. `wall` stands at ``z = 0`` of `main`."""
        self.main = int(self.rng.integers(self.ndim))
        self.kinds = [main if k == self.main else self.pick(*others) for k in range(self.ndim)]
        self.periodic = tuple(kind == PERIODIC for kind in self.kinds)
        if any(self.periodic):
            self.length = 1.0
        sizes = [self.pick(1, 1, -1) * self.length * self.between(0.8, 1.25) for _ in self.kinds]
        places = [self.pick(0, self.length * self.between(-2, 2)) for _ in self.kinds]
        stretch = np.where(self.periodic, 1.0, list(map(short, sizes)))
        self.frame = np.diag(stretch)
        self.centre = np.where(self.periodic, 0.0, list(map(short, places)))
        self.z = [
            f"({times(1 / size, total(f'x{k}', times(-place)))})"
            for k, (size, place) in enumerate(zip(stretch, self.centre), 1)
        ]
        closed = self.chance(0.3)
        choices = [REFLECTING] if closed else [REFLECTING, ABSORBING]
        counts = [{INTERVAL: 2, HALF_LINE: 1}.get(kind, 0) for kind in self.kinds]
        #: At ``z = 0`` and at the other end.
        self.ends = [[self.pick(*choices) if end < n else None for end in (0, 1)] for n in counts]
        self.ends[self.main][0] = wall or self.ends[self.main][0]

    @property
    def absorbs(self) -> bool:
        return any(ABSORBING in pair for pair in self.ends)

    def x(self, axis: int, z: float) -> float:
        return float(f"{self.centre[axis] + self.frame[axis, axis] * z:.5g}") + 0.0

    def span(self, axis: int, low: float, high: float) -> tuple[float, float]:
        a, b = sorted([self.x(axis, low), self.x(axis, high)])
        return (0.0, 2 * np.pi) if self.periodic[axis] else (a, b)

    def walls(self) -> Walls:
        mirrored = self.frame.diagonal() < 0
        return tuple((b, a) if flip else (a, b) for (a, b), flip in zip(self.ends, mirrored))

    def offset(self, axis: int) -> str:
        """A measure of an axis's position, of about unit size and zero mean."""
        z = self.z[axis]
        return {PERIODIC: f"sin{z}", OPEN: z}.get(self.kinds[axis], f"({z[1:-1]} - 1)")

    def force(self, axis: int) -> str:
        """A drift along one axis, which holds the solution wherever the walls do not."""
        kind, offset = self.kinds[axis], self.offset(axis)
        push, spring = times(self.signed(0.1, 0.8)), times(-self.between(0.8, 1.6), offset)
        if kind != INTERVAL:
            return total(push, spring)
        wells = total(
            times(self.between(0.8, 1.5), offset), times(-self.between(2, 4), f"{offset}**3")
        )
        ripple = times(self.between(0.4, 1), f"sin({self.between(2, 5)}*{offset})")
        return self.pick("0", push, push, total(push, spring), total(push, spring), wells, ripple)

    def forces(self, main: str | None = None) -> list[str]:
        """Each axis's force, with pulls from the others. A given `main` force feels none."""
        forces = []
        for k in range(self.ndim):
            others = [j for j in range(self.ndim) if j != k and self.chance(0.7)]
            pulls = [times(self.signed(0.1, 0.6 / len(others)), self.offset(j)) for j in others]
            forces.append(main if main and k == self.main else total(self.force(k), *pulls))
        return forces

    def sizes(self) -> list[float]:
        """A diffusion for each axis: one number, or a diagonal."""
        size = self.scale(self.by_ndim(0.04, 0.08, 0.15), self.by_ndim(0.8, 0.6, 0.4))
        same = self.chance(0.6)
        return [size * (1 if same else self.between(0.7, 1.5)) for _ in range(self.ndim)]

    def correlated(self, matrix: Matrix, i: int, j: int, entry: str) -> Matrix:
        return tuple(
            tuple(entry if {a, b} == {i, j} else text for b, text in enumerate(row))
            for a, row in enumerate(matrix)
        )

    def _shape(self, axis: int, style: str, width: float) -> tuple[str, tuple[float, float], int]:
        """One factor of a start, the bounds that hold it, and the points that resolve it."""
        kind, z = self.kinds[axis], self.z[axis]
        if kind == PERIODIC:
            bump = times(self.between(0.5, 3), f"cos({z} - {self.between(0, 6.28)}) - 1")
            return f"exp({bump})", self.span(axis, 0, 0), 48
        if kind == INTERVAL and style in ("uniform", "fitting"):
            ends = (self.x(axis, 0), self.x(axis, 2))
            gaps = [
                times(1 / (b - a), total(f"x{axis + 1}", f"{-a!r}")) for a, b in (ends, ends[::-1])
            ]
            # A double zero has neither a value nor a flux, so it satisfies either wall.
            text = "*".join(f"({gap})**{self.pick(2, 3, 4)}" for gap in gaps)
            return "1" if style == "uniform" else f"30*{text}", self.span(axis, 0, 2), 24
        mean = self.between(-1, 1) if kind == OPEN else self.between(0.3, 1.7)
        distance = total(f"x{axis + 1}", f"{-self.x(axis, short(mean)):.4g}")
        scale = width * abs(self.frame[axis, axis])
        text = f"exp({times(-0.5 / scale**2, f'({distance})**2')})"
        if kind == HALF_LINE and style == "fitting":
            text = f"{z}**2*{text}"
        low = mean - _REACH * width if kind == OPEN else 0
        high = 2 if kind == INTERVAL else mean + (_REACH + 0.5 * (kind == HALF_LINE)) * width
        nodes = 48 if kind == OPEN else _NODES_PER_WIDTH * (high - low) / width + 12
        return text, self.span(axis, low, high), 8 * math.ceil(nodes / 8)

    def start(
        self, narrow: float | None = None, height: float | None = None
    ) -> tuple[str, Profile]:
        """A start that satisfies the walls, or a uniform one, or a Gaussian that they cut."""
        style = "narrow" if narrow else self.pick("fitting", "fitting", "uniform", "cut", "cut")
        if style == "uniform" and INTERVAL not in self.kinds:
            style = "cut"
        widths = [narrow or self.scale(self.by_ndim(0.12, 0.2, 0.3), 0.6) for _ in self.kinds]
        texts, bounds, shape = zip(*(self._shape(k, style, w) for k, w in enumerate(widths)))
        factors = [text for text in texts if text != "1"]
        if self.ndim > 1 and style == "cut" and self.chance(0.4):
            # A ripple across two axes, so that the start is not of rank 1.
            factors.append(f"(1 + 0.5*sin({self.offset(0)} - {self.offset(self.ndim - 1)}))")
            shape = tuple(n + 16 for n in shape)
        height = height or self.scale(0.5, 2) / (self.length * (2.5 * (narrow or 0.4))) ** self.ndim
        text = times(height, "*".join(factors) or "1")
        return style, Profile(text, bounds, self.periodic, self.walls(), shape)

    def lifetime(self, closed: Sequence[float] = (1000, 1000, 5)) -> float:
        """A ``t_end``. Few of the runs that lose mass go on until nothing is left."""
        brief = self.absorbs and self.chance(0.85)
        return self.duration(
            min(self.by_ndim(*closed), self.by_ndim(20, 10, 4) if brief else math.inf)
        )

    def posed(self, name: str, law: Law, t_end: float, **start: float) -> Case:
        style, profile = self.start(**start)
        extent = []
        for k, (kind, held) in enumerate(zip(self.kinds, profile.bounds)):
            low, high = self.span(k, *_EXTENTS.get(kind, (0, 0)))
            extent.append((min(low, held[0]), max(high, held[1])))
        save_at = (t_end / 2,) if self.absorbs and self.chance(0.5) else ()
        case = self.case(f"{name}, {style}", law, profile, t_end)
        return replace(case, extent=tuple(extent), save_at=save_at)
