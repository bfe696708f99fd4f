"""How the parameters change an equation, its walls and its start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.conditions import Boundary
from coordflow.equations.form import Form, Term, combined, split
from coordflow.equations.process import Process
from coordflow.equations.recording import Recording
from coordflow.errors import Unsuited
from coordflow.fields import expressions as ex
from coordflow.fields.bounds import curved_parts, switch
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, given_names, named
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.inference.model import Model, words
from coordflow.kernels.linalg import Array
from coordflow.ridge import points
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.forms import points_within
from coordflow.run.tape import Taped
from coordflow.solvers import release

# Walls and starts are differentiated over this share of a parameter, and a release over a change
# that has this share of an effect.
_NUDGE = 1e-4
# A black box is differentiated over this share of the finest wave.
_DIFFERENCE = 0.01
# The size of a change is read at so many points and times.
_POINTS, _TIMES = 8, 3
# A run resolves the detail of a term that has this share of the equation's rate.
_NOTICED = 1e-3
_NOTHING = Form({}, {}, ex.ZERO)


def _same(first: RidgeTensor, second: RidgeTensor) -> bool:
    alike = (first.grid, first.frame) == (second.grid, second.frame)
    return alike and all(map(np.array_equal, first.field.own_cores, second.field.own_cores))


class Changes:
    """Of the parameters `asked`, the `names` are those whose slopes an adjoint gives.

    It does not see a jump or a reset move, and a face only if the data do not depend on `places`.
    """

    def __init__(self, model: Model, asked: Sequence[str], places: bool) -> None:
        if not asked:
            raise Unsuited
        self.model, self.start, given = model, model.start(), model.given()
        if self.start.unbent is not self.start or (found := model.recorded(asked)) is None:
            raise Unsuited
        self._recording: Recording = found
        if not split(ex.at_time(found.tree, 0.0), 1.0).is_linear:
            raise Unsuited
        steps = filter(None, map(switch, curved_parts(found.live)))
        unseen = {
            part.args[0] for step in steps for part in ex.walk(step) if part.op == "parameter"
        }
        unseen |= words([[wall.reset, wall.at if places else None] for wall in model.walls])
        self._point, self._walled = (
            points.place_of(given),
            words([[*w.given.values()] for w in model.walls]),
        )
        #: Those that change a start which is a density.
        self.starting: list[str] = []
        for name in asked:
            if not _same(given, other := self._nudged(name)[0].given()):
                if [*map(points.plain, other.grid.axes)] != [*map(points.plain, given.grid.axes)]:
                    unseen.add(name)
                self.starting += [name] * (self._point is None)
        self.names = [name for name in asked if name not in unseen]
        if not self.names:
            raise Unsuited
        self._conditions = [axis.conditions for axis in given.grid.axes]
        self.begin_with(self.start)
        self._timed = "t" in self._walled or ex.uses(found.live, "t")
        self._trees = [found.derivative(name) for name in self.names]
        #: The factors by which the `forms` are multiplied, so that they are of one size.
        self.scales, self._step = np.ones(len(self.names)), 0.0
        #: Those of terms which are too faint for the run to have resolved their detail.
        self.unresolved: set[str] = set()

    def begin_with(self, u: RidgeTensor) -> None:
        """Write the changes for a run from u. Moving walls count from where its grid has them."""
        axes = [
            replace(axis, conditions=own) if isinstance(axis, PolynomialAxis) else axis
            for axis, own in zip(u.grid.axes, self._conditions, strict=True)
        ]
        self._grid, self._frame = (
            named(Grid.of([*map(points.plain, axes)]), given_names(u.grid)),
            u.frame,
        )
        self._kept = cache(self._forms)

    def forms(self, time: float) -> list[Form]:
        return self._kept(time if self._timed else 0.0)

    def _width(self, name: str) -> float:
        return _NUDGE * (abs(self.model.values[name]) or 1.0)

    def _nudged(self, name: str) -> list[Model]:
        value = self.model.values[name]
        return [self.model.at({name: value + way * self._width(name)}) for way in (1, -1)]

    def _boundary(self, model: Model) -> Boundary:
        return Boundary(self._grid, self._frame, model.values)

    def _split(self, tree: Node, time: float) -> Form:
        return split(ex.at_time(tree, time), self._step, self._grid.walls)

    def _forms(self, time: float) -> list[Form]:
        """The walls' terms are affine in the equation, and are differenced in their own entries."""
        boundary, result = self._boundary(self.model), []
        whole, walls = self._split(self._recording.tree, time), boundary.applied(_NOTHING, time)
        for name, tree, scale in zip(self.names, self._trees, self.scales.tolist(), strict=True):
            if not (own := boundary.applied(self._split(tree, time), time)).homogeneous:
                raise Unsuited
            parts = [(scale, own), (-scale, walls)]
            for way, model in zip((1, -1), self._nudged(name) if name in self._walled else ()):
                parts += [
                    (
                        way * scale / 2 / self._width(name),
                        self._boundary(model).applied(whole, time),
                    )
                ]
            result.append(combined(parts))
        return result

    def gauge(self, step: Taped, end: float) -> None:
        """Make each change about as fast as 1 on the grid of a step, in a run up to `end`."""
        frame, bands = step.stage(0.0).frame, [axis.bandwidth for axis in step.grid.axes]
        waves, within = (
            np.abs(frame.inverse.gamma).T @ bands,
            points_within(step.grid, frame, _POINTS),
        )
        self._step = _DIFFERENCE / waves.max()

        def rate(form: Form) -> float:
            at = Coefficients(form, within)
            return sum(
                np.nan_to_num(np.abs(factor * at.values(term.weight))).max()
                * np.prod([np.abs(each) @ waves for each in term.directions])
                for term, factor in form.linear.items()
            )

        times = np.linspace(0, end, _TIMES if self._timed else 1).tolist()
        sizes = np.max([[*map(rate, self._forms(time))] for time in times], axis=0)
        self.scales = 1 / np.where(sizes, sizes, 1.0)
        least = _NOTICED * rate(step.stage(0.0).form)
        for name, tree, size in zip(self.names, self._trees, sizes, strict=True):
            detailed = any(
                p.op in ("call", "user", "pow") and not ex.whole_power(p) for p in ex.walk(tree)
            )
            detailed |= {name, "t"} <= self._walled
            if detailed and abs(self.model.values[name]) * size < least:
                self.unresolved.add(name)

    def _place(self, model: Model) -> Array:
        """That of a point, in the coordinates of the run's grid."""
        place = np.asarray(points.place_of(model.given()))
        return self._boundary(model).frame(0.0).inverse(place)

    def of_release(self, first: Taped, widths: Array, tol: float) -> list[Form]:
        """What each change has done by the `first` step of a run from a point, whose density has
        these `widths` then, as an operator on that.
        """
        boundary, units = self._boundary(self.model), [*map(tuple, np.eye(len(widths)).tolist())]
        whole = cache(lambda time: boundary.applied(self._split(self._recording.tree, time), time))

        def moments(k: int, size: float, shift: Array) -> tuple[Array, Array, float]:
            @cache
            def process(time: float) -> Process:
                return Process(
                    combined([(1.0, whole(time)), (size, self.forms(time)[k])]),
                    self._grid,
                    self._step,
                )

            at = process if self._timed else lambda lapse: process(0.0)
            return release.moments(
                at, self._place(self.model) + size * shift, first.time, widths, self._grid, tol
            )

        result = []
        for k, name in enumerate(self.names):
            above, below = map(self._place, self._nudged(name))
            shift = (above - below) * self.scales[k] / (2 * self._width(name))
            size = _NUDGE / max(first.time, *np.abs(shift) / widths)
            ends = (moments(k, way * size, shift) for way in (1, -1))
            mean, covariance, growth = (np.subtract(*pair) / (2 * size) for pair in zip(*ends))
            linear = {Term((a,)): -x for a, x in zip(units, mean.tolist())} | {
                Term(): float(growth)
            }
            for (i, j), x in np.ndenumerate(covariance):
                linear[Term((units[i],), ex.ONE, (units[j],))] = x / 2
            result.append(combined([(1.0, Form(linear, {}, ex.ZERO))]))
        return result
