"""Let steps use fewer points of a periodic axis than the user gave. The solution keeps them all."""

from __future__ import annotations

from coordflow.adapt.grid import extents
from coordflow.adapt.grid.extents import Extent
from coordflow.discretize.basis import trial_axis
from coordflow.equations.form import Form
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid


def _damps_detail(form: Form) -> bool:
    """Whether faint short waves never outgrow the long ones, as they do where patterns form."""
    second_order = all(len(term.directions) <= 2 for term in form.linear)
    return second_order and not ex.uses(form.nonlinear, "along")


class Periods:
    """The coarser axes of one run. It starts, and resumes, without any."""

    def __init__(self) -> None:
        self._coarse: dict[int, Axis] = {}

    def trial(self, grid: Grid) -> Grid:
        """The grid on which a step works, for a solution on this one."""
        axes = (a if a.polynomial else self._coarse.get(k, a) for k, a in enumerate(grid.axes))
        return Grid.of([*map(trial_axis, axes)])

    def _use(self, k: int, axis: Axis, own: Axis) -> bool:
        self._coarse.pop(k, None)
        if own.periodic and not own.polynomial and axis.size < own.size:
            self._coarse[k] = axis
        return k in self._coarse

    def fit(self, form: Form, grid: Grid, k: int, wanted: Extent, need: Extent) -> None:
        """Choose the points of axis k for the next step, as `extents.fitted` does."""
        own = grid.axes[k]
        # A single axis is cheap at any size.
        if own.periodic and not own.polynomial and grid.ndim > 1 and _damps_detail(form):
            self._use(k, extents.fitted(self._coarse.get(k, own), wanted, need), own)
        else:
            self._coarse.pop(k, None)

    def cover(self, k: int, band: float) -> None:
        """Give up a coarser axis that lacks this bandwidth."""
        if k in self._coarse and self._coarse[k].bandwidth < band:
            del self._coarse[k]

    def enlarged(self, grid: Grid, tried: Grid, needed: Grid) -> Grid:
        """The solution's next grid, after a step that has `tried` one and `needed` another."""
        triples = enumerate(zip(grid.axes, tried.axes, needed.axes, strict=True))
        return Grid.of(
            [own if new == old or self._use(k, new, own) else new for k, (own, old, new) in triples]
        )
