"""Watch a run for answers that are going wrong, and keep its record."""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import CoordflowError, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.access import profiles_of, scaled, schmidt_of
from coordflow.ridge.frame import condition
from coordflow.ridge.mapping import strain
from coordflow.ridge.statistics import extremes
from coordflow.solvers.engine import Taken
from coordflow.solvers.solution import SolverStep
from coordflow.solvers.state import RunState

#: A fixed step that changes the solution by this many times its size has not resolved the change.
UNSTABLE_CHANGE = 1.5


class Guard:
    """The checks of one run. Each kind of warning is given once."""

    def __init__(self, tol: float, dt: float | None, conserving: bool, warnings: list[str]) -> None:
        self.tol, self.dt, self.conserving, self.warnings = tol, dt, conserving, warnings
        self.threshold = max(10 * tol, 1e-11) if dt is None else max(100 * tol, 1e-5)

    def warn(self, state: RunState, kind: str, message: str) -> None:
        if kind not in state.guards.warned:
            state.guards.warned.add(kind)
            self.warnings.append(f"at t = {state.time:.6g}, {message}")
            warn_accuracy(self.warnings[-1])

    def unstable(self, time: float, sign: str) -> CoordflowError:
        cause = "the solution blows up"
        if self.dt is not None:
            cause = f"dt = {self.dt:g} is unstable, or {cause}. Lower dt, or leave it out"
        return CoordflowError(f"at t = {time:.6g}, {sign}: {cause}.")

    def foresee(self, state: RunState, error: float) -> None:
        """Warn if the equation will magnify the smallest values that can be kept to `error`."""
        if error > self.threshold:
            message = (
                f"the equation amplifies tails too small for float64 to about {min(error, 1):.0e} "
                "of the solution by t_end, so the result may be wrong. Stop earlier, or loosen "
                "tol."
            )
            self.warn(state, "growth", message)

    def check_strain(self, state: RunState, field: FTTField) -> None:
        """Warn if the field reaches the faces or the highest modes of its grid."""
        if problem := strain(field, list(range(field.ndim)), self.threshold):
            self.warn(state, "face" if "faces" in problem else "tail", problem)

    def check_aliasing(self, state: RunState, shares: list[float], level: float) -> None:
        """Warn if the equation creates more than `level` beyond the bandwidth of a fixed axis."""
        if max(shares, default=0.0) > level:
            message = (
                f"axis {np.argmax(shares)} does not resolve the right-hand side: {max(shares):.1e} "
                "of the solution is created beyond its highest mode. Use more points on that axis."
            )
            self.warn(state, "tail", message)

    def surges(self, state: RunState, now: SolverStep, before: SolverStep) -> bool:
        """Whether the norm grows so fast that the run so far and the rest are both long."""
        shorter = min(now.time - state.t_start, state.t_end - now.time)
        growth = math.log(now.norm / before.norm) if now.norm > before.norm > 0 else 0.0
        return growth * shorter > 30 * now.dt

    def note_mass(self, state: RunState, first: SolverStep) -> None:
        """Note the mass of the initial state as the one to keep, if it can be kept."""
        # Where positive and negative parts cancel, a tiny error is a large share of the mass.
        if self.conserving and first.minimum > -0.01 * extremes(state.field)[1]:
            state.guards.mass = first.mass

    def conserve(self, state: RunState) -> None:
        """Put back the mass that truncation took, if that is all that went missing."""
        if self.conserving and (target := state.guards.mass):
            ratio = state.field.integrate() * state.frame.volume / target
            if abs(ratio - 1) < 10 * self.tol:
                state.field = scaled(state.field, 1 / ratio)
                state.guards.mass_drift = state.guards.mass_drift + ratio - 1
            if max(abs(ratio - 1), abs(state.guards.mass_drift) / 10) > self.threshold:
                message = "mass is not conserved. Tighten tol, or use a smaller dt or a larger box."
                self.warn(state, "mass", message)

    def record(
        self,
        state: RunState,
        taken: Taken,
        last: SolverStep | None,
        reduced: bool,
        thorough: bool,
    ) -> SolverStep:
        """The record of the current state. Unless `thorough`, costly measures are carried over."""
        field, frame = state.field, state.frame
        if last is None or thorough:
            profiles = profiles_of(field)
            measures = (
                extremes(field)[0] if self.conserving else math.nan,
                max(p.face for p in profiles),
                max(p.tail for p in profiles),
            )
            ranks, norm = schmidt_of(field).ranks(self.tol), schmidt_of(field).norm
        else:
            measures, ranks, norm = (last.minimum, last.face, last.tail), field.ranks, field.norm()
        same_frame = last is not None and last.gamma is frame.gamma
        return SolverStep(
            state.time,
            taken.step,
            ranks if self.dt is None else field.ranks,
            field.ranks,
            taken.rhs_ranks or (0,) * (field.ndim + 1),
            field.shape,
            frame.gamma,
            frame.shift,
            last.condition if last and same_frame else condition(frame.gamma),
            reduced,
            norm * frame.volume**0.5,
            field.integrate() * frame.volume,
            state.guards.mass_drift,
            *measures,
            taken.discarded,
            taken.error,
        )

    def check(
        self, state: RunState, now: SolverStep, before: SolverStep, change: float, thorough: bool
    ) -> None:
        """Raise if the run has become unstable; warn if its result is in doubt."""
        totals = state.guards
        if not np.isfinite(now.norm):
            raise self.unstable(now.time, "the solution is no longer finite")
        if self.dt is not None and change > UNSTABLE_CHANGE and now.norm > 1.05 * before.norm:
            raise self.unstable(
                now.time, f"one step changed the solution by {change:.3g} times its size"
            )
        if now.tail < 1e-3 or totals.smooth_norm is None:
            totals.smooth_norm = now.norm
        elif now.tail > 0.03 and now.norm > 2 * totals.smooth_norm > 0:
            k = int(np.argmax([p.tail for p in profiles_of(state.field)]))
            raise self.unstable(now.time, f"the highest modes of axis {k} are growing")
        if thorough:
            self.check_strain(state, state.field)
        if now.discarded > 2 * self.tol or (self.dt is None and now.discarded > 0.2 * self.tol):
            totals.excess += now.discarded
            if totals.excess > max(10 * self.tol, 1e-11):
                lost = totals.excess
                message = f"the rank cap has discarded {lost:.1e} of the solution. Raise max_rank."
                self.warn(state, "cap", message)
        totals.discarded += now.discarded
        if self.dt is not None and totals.discarded > max(0.03, 300 * self.tol):
            message = (
                f"the steps' truncations add up to {totals.discarded:.1e} of the solution. "
                "With dt given, tol holds for each step: tighten it, or leave dt out."
            )
            self.warn(state, "sum", message)
        if now.condition * 1e-15 > max(self.tol, 1e-10):
            message = (
                f"the frame's condition number is {now.condition:.1e}, so physical coordinates "
                "lose digits: the solution is a very thin filament. Loosen tol or stop earlier."
            )
            crawling = self.dt is None and now.dt < (state.t_end - now.time) / 300
            if crawling and now.condition * 1e-17 > self.tol:
                raise CoordflowError(f"at t = {now.time:.6g}, {message}")
            self.warn(state, "condition", message)
