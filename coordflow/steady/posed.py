"""A linear form that stands still, and its operator on any grid."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from coordflow.discretize import layout
from coordflow.discretize.discretizer import Discretizer, quadrature_points
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Form, Stage, Term
from coordflow.fields import FTTField, checks
from coordflow.fields.grid import Grid, given_names
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.forms import RunForms, stretch_of
from coordflow.run.settings import Settings, checked_tol
from coordflow.run.state import RunState

_ROUNDOFF = 1e-14


class _Still(RunForms):
    def __init__(self, form: Form, tol: float, state: RunState) -> None:
        super().__init__(Settings.of(tol), state)
        self._form = form

    def given(self, time: float) -> Form:
        return self._form


class Posed:
    """What a direct solve needs of the `terms` for a function `like` this one. It is called `what`
    in messages.
    """

    #: The factor by which the solution magnifies a relative error of the coefficients.
    magnified = 1.0

    def __init__(
        self, terms: Form, like: RidgeTensor, tol: float, max_rank: int | None, what: str
    ) -> None:
        #: With the user's functions as they are, which hold everywhere.
        self.terms, self.what = terms, what
        self.tol, self.max_rank = checked_tol(tol), checks.rank_cap(max_rank)
        self.ndim, self.names = like.ndim, given_names(like.grid)
        self._state = RunState(0.0, like.field, like.frame, 0.0, 1.0, [1.0])
        self._state.box.note_given(like.grid, like.frame)
        self._forms, self._discretizer = _Still(terms, tol, self._state), Discretizer(tol)

    def axis_name(self, k: int, frame: Frame | None = None) -> str:
        """The physical axis that axis k of a frame runs along most."""
        k = k if frame is None else int(np.abs(frame.gamma[:, k]).argmax())
        return self.names[k] if self.names else f"x{k + 1}"

    def laid_out(self, grid: Grid, frame: Frame, more: Mapping[int, set[float]] = {}) -> Grid:
        """The grid with elements and powers for the equation's jumps and walls, and with `more`."""
        unit = np.eye(self.ndim, self.ndim + 1)
        places = layout.edges(grid, [frame], [self.terms], self.tol)
        places = {k: at for k, at in places.items() if (frame.matrix[k] == unit[k]).all()}
        grid = layout.at_walls(grid, frame, [self.terms], self.tol, steady=True)
        return layout.cut(layout.cut(grid, places), more)

    def fitted(self, field: FTTField, frame: Frame) -> Form:
        """The terms with fits for the user's functions, which hold around this field."""
        state = self._state
        if frame != state.frame:
            state.box.given_band = {}
        state.field, state.frame, state.steps = field, frame, state.steps + 1
        return self._forms.form(0.0)

    def operator(
        self,
        field: FTTField,
        frame: Frame,
        tol: float,
        sources: bool,
        without: Collection[Term] = (),
    ) -> Discretised:
        """The equation `without` some terms on the field's grid, with coefficients to `tol`."""
        terms, tol = self.fitted(field, frame), max(tol / self.magnified, min(tol, _ROUNDOFF))
        terms = terms._replace(linear={t: f for t, f in terms.linear.items() if t not in without})
        stage = Stage(terms if sources else terms.unforced(), frame)
        counts = quadrature_points(field.grid, self._state.box.given_band)
        return self._discretizer.weak(
            [stage], Grid.of(field.grid.axes), counts, tol, partial(stretch_of, field)
        )
