"""What data do to a density, and how much it holds: updates, conditionals and entropies."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from coordflow.errors import CoordflowError, judged, warn_accuracy
from coordflow.fields import FTTField, checks, resampling
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, evaluate, node_points
from coordflow.fields.tabulate import Tabulator, wrap
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array, finite
from coordflow.kernels.peaks import points_at
from coordflow.kernels.threads import single_thread
from coordflow.ridge import bayes, box, statistics
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.density import Density
from coordflow.ridge.frame import FEW_AXES, Frame

# A function's error is usually this share of the tolerance to which it was computed, and at least
# the second figure.
_USUAL, _ROUNDOFF = 0.1, 1e-14
# A result is doubted once its error may be so many times tol.
_DOUBT = 10
# So many samples show where a second density is lost in its noise.
_SAMPLES = 2048
# A logarithm is rough in the tails, where cross approximation may be off by so much of the peak.
_BEARABLE = 1e-3


def noise_of(field: FTTField) -> float:
    """About the relative error of a field."""
    stated = field.solved_to or (max(field.ranks) > 1 and field.accuracy) or 0.0
    return max(_USUAL * stated, _ROUNDOFF, *(max(p.face, p.tail) for p in field.profiles))


class Informed(Density):
    """A density that may be held in a chart. Its `unbent` is the density in the chart's
    coordinates.
    """

    @property
    def unbent(self) -> Any:
        raise NotImplementedError

    @property
    def physical_grid(self) -> Grid:
        raise NotImplementedError

    def integrate(self) -> float:
        raise NotImplementedError

    def __call__(self, points: Any) -> Array:
        raise NotImplementedError

    def with_unbent(self, unbent: Any) -> Any:
        """Another function in the same chart."""
        return unbent

    def unbent_tree(self, f: Any, parameters: Parameters = None) -> Node:
        """A coefficient as a tree in the chart's coordinates."""
        return self.coefficient(f, parameters=parameters).lazy.coefficient

    def bent(self, places: Array) -> tuple[Array, Any]:
        """The physical points at these of the chart, and the logarithm of its determinant."""
        return places, 0.0

    def _accuracy(self, tol: float | None) -> float:
        return (
            checks.tolerance(tol, False)
            if tol is not None
            else self.unbent.field.solved_to or DEFAULT_TOL
        )

    @single_thread
    def weighed(
        self, likelihood: Node, tol: float, turns: bool = True
    ) -> tuple[Self, float, float]:
        """The normalised product with a tree in the chart's coordinates, its integral, and the
        factor by which the relative error has grown. That is infinite if nothing is left.
        Unless it `turns`, the frame stays.
        """
        own = self.unbent._sharp()
        field, frame, gain = bayes.multiplied(
            own.field, own.frame, likelihood, tol, turns and self.unbent is self
        )
        mass = self.with_unbent(own.of(field, frame)).integrate() if math.isfinite(gain) else 0.0
        if not mass > 0:
            return self, 0.0, math.inf
        field = field / mass
        keep = [
            k for k, p in enumerate(field.profiles) if p.face > tol or p.axis == own.grid.axes[k]
        ]
        field = box.fit(field, _USUAL**2 * tol, box.MARGIN, keep)
        result = self.with_unbent(own.of(field, frame))
        field.note_solved(tol)
        return result, mass, gain

    def update(
        self, likelihood: Any, tol: float | None = None, *, parameters: Parameters = None
    ) -> tuple[Self, float]:
        """Bayes' rule: the normalised posterior, and the evidence ``∫ likelihood u / ∫ u``.

        `likelihood` is an expression or a function of physical points. `tol` is by default that of
        the solve that gave u. A likelihood that lies where u is lost in its own error is refused.
        """
        own, tol = self.unbent._sharp(), self._accuracy(tol)
        statistics.require_mass(own.field)
        posterior, mass, gain = self.weighed(self.unbent_tree(likelihood, parameters), tol)
        if (error := gain * noise_of(own.field)) > _DOUBT * tol:
            message = (
                f"the posterior may be off by {min(error, 1):.0e}: the likelihood lies far in the "
                "prior's tail, or is zero wherever the prior is. Compute the prior with a "
                "tighter tol."
            )
            warn_accuracy(judged(message, error if mass else math.inf, tol))
            posterior.unbent.field.note_solved(min(error, _USUAL))
        return posterior, mass / self.integrate()

    def _section(self, held: dict[int, float], free: list[int], tol: float) -> Any:
        """The function of the free axes, as a ridge tensor."""
        bent = self.unbent is not self
        own, rows = self.unbent, self.unbent.frame.gamma[[*held]]
        if not bent and (np.count_nonzero(rows, axis=1) == 1).all():
            gone, (gamma, shift) = np.abs(rows).argmax(axis=1), (own.frame.gamma, own.frame.shift)
            places = (np.array([*held.values()]) - shift[[*held]]) / gamma[[*held], gone]
            if gone.tolist() == [*held]:
                frame = Frame.of(gamma[np.ix_(free, free)], (shift + gamma[:, gone] @ places)[free])
                return own.of(own.field.slice(dict(zip(held, places.tolist()))), frame)
        grid = resampling.part(self.physical_grid, free)
        bound = np.array([axis.periodic or axis.polynomial for axis in grid.axes])
        if len(free) <= FEW_AXES and (bent or bound.any() or len(free) == 1):
            return own.of(self.slice(held), Frame.identity(len(free)))
        # The frame is that of the Gaussian with the same moments, held in the same way.
        mean, precision = self.mean(), np.linalg.inv(self.covariance())
        spread = np.linalg.inv(precision[np.ix_(free, free)])
        gaps = np.array([*held.values()]) - mean[[*held]]
        centre = mean[free] - spread @ precision[np.ix_(free, [*held])] @ gaps
        gamma, inner = np.eye(len(free)), np.ix_(~bound, ~bound)
        gamma[inner] = np.linalg.cholesky(spread[inner])
        frame, reach = Frame.of(gamma, centre * ~bound), math.sqrt(-2 * math.log(tol)) + 1
        axes = [a if b else box.axis_for(-reach, reach, reach) for a, b in zip(grid.axes, bound)]

        def values(points: Array) -> Array:
            whole = np.empty((len(points), len(mean)))
            whole[:, free], whole[:, [*held]] = points, [*held.values()]
            return self(whole)

        node, first = (
            Node("user", (UserFunction(values), 0, None)),
            resampling.named_like(Grid.of(axes), grid),
        )
        found = box.tabulate_fitted(node, frame, first, tol, frame.inverse(centre[None]))
        if found is None:
            raise CoordflowError("no grid holds this conditional density. Loosen tol.")
        return own.of(found, frame)

    @single_thread
    def conditional(self, fixed: Mapping[Any, float], tol: float | None = None) -> Any:
        """The normalised density of the other axes, given that those in `fixed` have these values.

        It is a ridge tensor. Values at which u is lost in its own error are refused.
        """
        held, tol = (
            dict(sorted(resampling.positions(self.physical_grid, fixed).items())),
            self._accuracy(tol),
        )
        if not 0 < len(held) < self.physical_grid.ndim:
            raise ValueError("a conditional density holds some of the axes, and not all")
        free = [k for k in range(self.physical_grid.ndim) if k not in held]
        section, spread = (
            self._section(held, free, tol),
            self.covariance()[np.ix_([*held], [*held])],
        )
        # The marginal of the held axes, over the mean of a Gaussian that is as wide.
        mass = section.integrate()
        share = mass / self.integrate() * np.linalg.det(4 * np.pi * spread) ** 0.5
        error = (
            noise_of(self.unbent.field) / share / 2 ** (len(held) / 2) if share > 0 else math.inf
        )
        if error > _DOUBT * tol:
            message = (
                f"the conditional density may be off by {min(error, 1):.0e}: these values lie far "
                "in the tail. Compute the density with a tighter tol."
            )
            warn_accuracy(judged(message, error, tol))
        return section.of((section.field / mass).note_solved(tol), section.frame)

    @np.errstate(all="ignore")
    def _mean_logarithm(self, other: Callable[[Array], Array] | None, tol: float) -> float:
        """The mean of the logarithm of the normalised u, or of its ratio to `other`."""
        own = self.unbent._sharp()
        field, frame = own.field / statistics.require_mass(own.field), own.frame

        def integrand(places: Array, values: Array) -> Array:
            points, stretch = self.bent(wrap(frame(places), field.grid))
            logs = np.log(values / frame.volume / (other(points) if other else 1.0)) - stretch
            return finite(values * logs)

        grid = box.refined(field.grid, 1.5)
        if grid.ndim <= FEW_AXES:
            values = train.to_dense(field.resampled(grid).own_cores).ravel()
            weights = train.to_dense([axis.weights[None, :, None] for axis in grid.axes]).ravel()
            seen = np.abs(values) * weights > _ROUNDOFF / len(values) ** 0.5
            return float(weights[seen] @ integrand(node_points(grid)[seen], values[seen]))
        function = UserFunction(lambda y: integrand(y, evaluate(field.own_cores, field.grid, y)))
        anchors = points_at(
            [a.nodes for a in field.grid.axes], statistics.likely_nodes(field, 8, 0.5)[0]
        )
        table = Tabulator(
            field.grid,
            tol,
            max_rank=2 * max(field.ranks) + grid.ndim,
            warm={},
            anchors=anchors,
            bearable=_BEARABLE,
        )
        return FTTField.of(table(Node("user", (function, 0, None))), field.grid).integrate()

    @single_thread
    def entropy(self, tol: float | None = None) -> float:
        """``-∫ u log u`` of the normalised density."""
        return -self._mean_logarithm(None, self._accuracy(tol))

    @single_thread
    def relative_entropy(self, other: Any, tol: float | None = None) -> float:
        """``∫ u log(u / other)`` of the two normalised densities: Kullback and Leibler's
        divergence.

        It is refused if u has mass where the `other` is lost in its own error.
        """
        if not isinstance(other, Informed | FTTField) or other.ndim != self.physical_grid.ndim:  # type: ignore[union-attr]
            raise TypeError("other must be a field or a ridge tensor with the same axes")
        mass, tol = other.integrate(), self._accuracy(tol)  # type: ignore[union-attr]
        lost = float(np.mean(other(self.sample(_SAMPLES)) / mass <= 0))
        if lost:
            message = (
                f"{lost:.1%} of the mass lies where the other density is zero, or lost in its "
                "error, so the relative entropy may be far larger. Compute the other with a "
                "tighter tol."
            )
            warn_accuracy(judged(message, -lost * math.log(tol), tol))
        return self._mean_logarithm(lambda points: other(points) / mass, tol)
