"""The frame of a run with long steps: at rest, or following a Gaussian while that pays."""

from __future__ import annotations

from coordflow.adapt.frame import motion
from coordflow.adapt.frame.aligning import diagonalised
from coordflow.adapt.frame.shearing import needs_shear
from coordflow.discretize import layout, quadratic
from coordflow.equations.form import Form, Stage
from coordflow.fields.grid import polynomial_axes
from coordflow.integrate.path import PESSIMISM
from coordflow.kernels.radau import Tableau
from coordflow.ridge.frame import FEW_AXES
from coordflow.run.state import RunState

# A frame that has made the steps shorter, or met the edge of the equation's domain, stands still
# for so many steps.
_REST = 4


class FramePolicy:
    """Unless the frame `may_move`, it stays as it is."""

    def __init__(self, state: RunState, tol: float, may_move: bool) -> None:
        self._state, self._tol, self._may_move = state, tol, may_move
        self._closure: motion.Closure | None = None
        self._shortest = 0.0

    @property
    def moving(self) -> bool:
        return self._closure is not None

    @property
    def shears(self) -> bool:
        return self._closure is not None and self._closure.shears

    @property
    def error(self) -> float:
        """That of the last path. The bases need not hold the slope at the start, which shows it."""
        return self._closure.error / PESSIMISM if self._closure else 0.0

    def _is_free(self) -> bool:
        state, walled = self._state, polynomial_axes(self._state.field.grid)
        free = set(state.pinned) <= set(walled) and not any(state.field.grid.periodic)
        turning = self._may_move and free and len(walled) < state.field.ndim
        return turning and state.field.schmidt.norm > 0

    def begin(self, form: Form, held: bool) -> None:
        """Decide whether the frame moves in the next step, unless something has `held` it."""
        state, tol, self._closure = self._state, self._tol, None
        if held or not (form.homogeneous and self._is_free() and state.steps >= state.long.resting):
            return
        d, walled = state.field.ndim, polynomial_axes(state.field.grid)
        needed = d > FEW_AXES and not walled and needs_shear(form, state, tol)
        shears = d <= FEW_AXES or needed or quadratic.fits(form, d)
        closure, span = (
            motion.Closure(state.field, state.frame, shears),
            state.t_end - state.t_start,
        )
        if motion.pays(closure.pace(form), d - len(walled), span, tol, needed):
            self._closure, self._shortest = closure, closure.shortest(form)

    def simplify(self, form: Form, error: float) -> None:
        """Before a run whose frame rests, turn it to suit the diffusion, if that costs no rank."""
        state = self._state
        if self._is_free() and not (self.moving or polynomial_axes(state.field.grid)):
            state.field, state.frame = diagonalised(form, state.field, state.frame, error)

    def rest(self) -> None:
        self._closure = None

    def pause(self) -> None:
        """Rest for a few steps."""
        self._closure, self._state.long.resting = None, self._state.steps + _REST

    def review(self) -> None:
        """Come to rest if moving has made the step too short."""
        if self.moving and self._state.step < self._shortest:
            self.pause()

    def carries(self, forms: list[Form], error: float) -> bool:
        """Whether the frame takes all of a step's change, as with a Gaussian in an affine flow."""
        field = self._state.field
        affine = (quadratic.is_affine(term, field.ndim) for form in forms for term in form.linear)
        plain = self.shears and all(form.homogeneous and form.conserving for form in forms)
        return plain and all(affine) and motion.is_gaussian(field, error)

    def stages(
        self, forms: list[Form], method: Tableau, span: float, allowed: float
    ) -> list[Stage] | None:
        """A step's forms, each with its frame. None if the step has to be shorter."""
        grid, closure = self._state.field.grid, self._closure
        if closure is None or not all(form.homogeneous for form in forms):
            return [Stage(form, self._state.frame) for form in forms]
        every = forms * (len(method.nodes) + 1) if len(forms) == 1 else forms
        if stages := closure.stages(every, method, span, allowed):
            edges = layout.edges(grid, [stage.frame for stage in stages], forms, self._tol)
            if edges.keys() - polynomial_axes(grid):
                # The box has to come to rest before it can have elements there.
                self.rest()
                return None
        return stages
