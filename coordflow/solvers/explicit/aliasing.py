"""Look for detail that a right-hand side creates beyond the grid's bandwidth.

A narrow coefficient, or a harmonic of a product, can fall between the nodes or alias to a low mode.
The solution's own spectrum then looks clean. So now and then those terms are evaluated on a finer
grid, whose nodes differ from one look to the next.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.errors import held_doubts, limits
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array
from coordflow.ridge.lazy import Lowered
from coordflow.run.state import RunState
from coordflow.solvers.explicit.stepping import Attempt, Stepper, size_of
from coordflow.solvers.explicit.system import Slope

# The first look has at least this many points an axis, and the detail of the user's own grid.
_FIRST_POINTS = 200


class Detail(NamedTuple):
    """Along one axis: wavenumbers, and the share of the solution that is created above each."""

    waves: Array
    above: Array

    def band(self, level: float) -> float:
        """The highest wavenumber above which more than `level` is created."""
        return float(self.waves[self.above > level].max(initial=0.0))

    def beyond(self, wave: float) -> float:
        return float(self.above[self.waves > 0.999 * wave].max(initial=0.0))


def _varying(slope: Slope) -> Lowered | None:
    """The terms that can widen the spectrum: all but the solution's own affine operator."""
    lowered = slope.lowered
    others = {u: part for u, part in lowered.differentials.items() if u is not slope.operand}
    if others or lowered.pieces or lowered.source != ex.ZERO:
        return lowered._replace(differentials=others)
    return None


def _finer(axis: Axis, state: RunState, k: int) -> Axis:
    if k in state.pinned or not isinstance(axis, FourierAxis):
        return axis
    size = axis.size * (1.6 + 0.6 * (0.618 * state.steps % 1))
    if not state.looks.next_look:
        given = state.box.given_band.get(k, 0.0) * axis.length / math.pi
        size = max(size, min(max(given, _FIRST_POINTS), 2 * limits.axis_points))
    return FourierAxis(axis.lower, axis.upper, math.ceil(size) | 1, axis.periodic)


def detail(
    end: Attempt, time: float, state: RunState, stepper: Stepper, span: float, level: float
) -> list[Detail]:
    """What each axis gains in `span` at the rate at a step's end. Under `level` is not seen."""
    coarse = end.field.grid.axes
    field = end.field.resampled(Grid.of([_finer(a, state, k) for k, a in enumerate(coarse)]))
    with held_doubts():
        probe = stepper.probe(field, end.frame, time, level / 30)
        lowered = _varying(probe)
        if lowered is None:
            return []
        terms, size = lowered.terms(probe.space), size_of(field)
    slope = stepper.round("detail", field, terms, 0.0 if size else level, level / 3 * size / span)
    if not slope.norm:
        return []
    share, result = span * slope.norm / max(size, span * slope.norm / 10), []
    own = probe.lowered.differentials.get(probe.operand)
    for k, profile in enumerate(field.with_cores(slope.cores).profiles):
        waves = np.arange(len(profile.modes)) * 2 * math.pi / profile.axis.length
        # Diffusion takes most of a fine mode away again.
        decay = 0.0 if own is None else max(own.diffusion[k, k], 0.0) * span * waves**2
        energy = profile.modes / np.minimum(1 + decay, 30.0) ** 2 * (profile.axis != coarse[k])
        result.append(Detail(waves, share * np.sqrt(np.cumsum(energy[::-1])[::-1])))
    return result
