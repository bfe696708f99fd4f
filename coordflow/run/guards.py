"""Watch a run for answers that are going wrong, and keep its record."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np

from coordflow.errors import CoordflowError, is_far_off, warn_accuracy
from coordflow.fields import FTTField
from coordflow.kernels.cores import scaled_by_power
from coordflow.ridge.frame import condition
from coordflow.ridge.mapping import Strain, strain
from coordflow.ridge.statistics import extremes
from coordflow.run.settings import Settings, Taken
from coordflow.run.solution import SolverStep
from coordflow.run.state import RunState

logger = logging.getLogger("coordflow")

#: A fixed step that changes the solution by this many times its size has not resolved the change.
UNSTABLE_CHANGE = 1.5
# The error is only about tol, so doubts start at this many times tol, and never near roundoff.
_DOUBT, _LEAST_DOUBT = 10, 1e-11
# With fixed steps tol holds for each step and errors add up, so doubts start later.
_FIXED_DOUBT, _LEAST_FIXED_DOUBT = 100, 1e-5
# The run-away probe is costly: it waits for a rate of this many e-folds in the run's shorter part.
_SURGE = 30
# Where positive and negative parts cancel, a tiny error is a large share of the mass. So the mass
# is kept only if the lowest value is within this share of the peak below zero.
_NEGATIVE = 0.01
# A change of mass over this many times tol is more than truncation takes, and is not put back.
_RESTORABLE = 10
# Corrections add up over the steps, so their sum may be this many times the threshold.
_DRIFT_ROOM = 10
# A violent step counts as unstable only if the norm also grows by this factor: decay is harmless.
_UNSTABLE_GROWTH = 1.05
# Instability grows in the highest modes: their share passes from the first of these to the second,
_SMOOTH_TAIL, _ROUGH_TAIL = 1e-3, 0.03
# while the norm grows by this factor. Without that growth, the grid is merely too coarse.
_ROUGH_GROWTH = 2
# Rounding stays below these multiples of tol, with and without dt, so more is put down to the cap.
_FIXED_CAP_LOSS, _CAP_LOSS = 2, 0.2
# The sum of fixed steps' truncations is only a bound, so it must pass this and this many times tol.
_LARGE_SUM, _SUM_DOUBT = 0.03, 300
# The frame's condition number times this is about the error of physical coordinates.
_ROUNDOFF = 1e-15
# Below this, that error is not worth a warning at any tol.
_LEAST_LOST = 1e-10
# With over this many steps still to go, a run that has lost its digits is not worth finishing,
_CRAWLING = 300
# provided that even this hopeful figure for roundoff exceeds tol.
_LEAST_ROUNDOFF = 1e-17
# The fastest modes are far faster than the usual rate, so roundoff is blamed from this share on.
_LEAST_SHARE = 1e-4


class Guard:
    """The checks of one run. Each kind of warning is given once."""

    def __init__(self, settings: Settings, warnings: list[str]) -> None:
        self.tol, self.dt = tol, dt = settings.tol, settings.dt
        self.conserving, self.warnings = settings.conserving, warnings
        self._capped = settings.max_rank is not None
        #: For each kind of doubt: since when it holds, its size, and its place among the warnings.
        self._doubts: dict[str, tuple[float, float, int]] = {}
        #: The physical axes' names. The run sets them.
        self.names: Sequence[str] = ()
        #: The equation's usual rate, if an engine knows it.
        self.pace = 0.0
        self.threshold = (
            max(_DOUBT * tol, _LEAST_DOUBT)
            if dt is None
            else max(_FIXED_DOUBT * tol, _LEAST_FIXED_DOUBT)
        )

    def warn(self, state: RunState, kind: str, message: str) -> None:
        if kind not in state.guards.warned:
            state.guards.warned.add(kind)
            self.warnings.append(f"at t = {state.time:.6g}, {message}")
            warn_accuracy(self.warnings[-1])

    def doubt(self, state: RunState, kind: str, size: float, message: str) -> None:
        """Note that the result may be off by `size`. That may grow, so `conclude` reports it."""
        state.guards.doubt = max(state.guards.doubt, size)
        if kind not in state.guards.warned:
            state.guards.warned.add(kind)
            self._doubts[kind] = state.time, 0.0, len(self.warnings)
            self.warnings.append("")
            logger.info("at t = %.6g, %s", state.time, message)
        since, known, place = self._doubts.get(kind, (0.0, math.inf, 0))
        if size >= known:
            self._doubts[kind] = since, size, place
            self.warnings[place] = f"from t = {since:.6g} on, {message}"

    def _gravest_first(self) -> list[str]:
        doubts = sorted(self._doubts.values(), key=lambda doubt: -doubt[1])
        return [self.warnings[place] for *_, place in doubts]

    def refuse_if_far_off(self, estimate: float) -> None:
        """Raise if a finished run with this estimated error is no answer."""
        if not self._capped and is_far_off(estimate, self.tol):
            causes = [
                *self._gravest_first(),
                *self.warnings,
                "its steps' errors add up. Tighten tol.",
            ]
            raise CoordflowError(
                f"the result is off by about {min(estimate, 1.0):.0e}, against tol = {self.tol:g}: "
                f"{causes[0]}"
            )

    def conclude(self) -> None:
        """Warn of each doubt, at its largest."""
        for message in self._gravest_first():
            warn_accuracy(message)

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
            self.doubt(state, "growth", min(error, 1.0), message)

    def check_statistics(self, state: RunState, capped: bool) -> None:
        """Warn if the steps have done more to a density's statistics than tol suggests."""
        if state.long.harm > self.threshold:
            cause = (
                "the rank cap has cut into them. Raise max_rank."
                if capped
                else "much of the mass lies where the L² norm does not look. Tighten tol, and "
                "solve the parts of a mixture one by one."
            )
            message = (
                f"means, covariances and marginals may be off by {state.long.harm:.0e} of their "
                f"scale: {cause}"
            )
            self.doubt(state, "statistics", state.long.harm, message)

    def faded(self, state: RunState) -> float:
        """The factor by which the solution has shrunk, if a flow carries it out through a wall.

        Its errors stay behind, so they are measured against what it was.
        """
        norm = state.norm(state.field.schmidt.norm)
        return max(state.walls.largest_norm / (norm or 1.0), 1.0)

    def check_strain(self, state: RunState, field: FTTField) -> None:
        """Warn if the field reaches the faces or the highest modes of its grid."""
        axes, found = list(range(field.ndim)), Strain()
        if state.long.active and state.box.follows:
            # Long steps size the other axes themselves, and say when they run out of points.
            axes = [k for k in state.pinned if not field.grid.axes[k].polynomial]
            face = max(profile.face for profile in field.profiles) / self.faded(state)
            # What a cap on the rank discards shows at the faces too.
            noise = state.box.noise if "statistics" in state.guards.warned else 0.0
            if face > max(self.threshold, state.guards.excess, noise) and len(axes) < field.ndim:
                found = Strain(
                    face,
                    f"the solution is {face:.1e} of its peak at the faces of a box that can grow "
                    "no further. Loosen tol. If a coefficient vanishes or ends there, put a wall "
                    "there, or change the variable, as to its logarithm.",
                )
        if walled := [k for k in axes if field.grid.axes[k].polynomial]:
            level = self.threshold ** state.walls.grown(state.time) * self.faded(state)
            axes, found = (
                [k for k in axes if k not in walled],
                max(found, strain(field, walled, level)),
            )
        found = max(found, strain(field, axes, self.threshold))
        if found.message:
            self.doubt(state, "face" if "faces" in found.message else "tail", *found)

    def check_aliasing(self, state: RunState, shares: list[float], level: float) -> None:
        """Warn if the equation creates more than `level` beyond the bandwidth of a fixed axis."""
        if max(shares, default=0.0) > level:
            message = (
                f"axis {np.argmax(shares)} does not resolve the right-hand side: {max(shares):.1e} "
                "of the solution is created beyond its highest mode. Use more points on that axis."
            )
            self.doubt(state, "tail", max(shares), message)

    def surges(self, state: RunState, now: SolverStep, before: SolverStep) -> bool:
        """Whether the norm grows so fast that the run so far and the rest are both long."""
        shorter = min(now.time - state.t_start, state.t_end - now.time)
        growth = math.log(now.norm / before.norm) if now.norm > before.norm > 0 else 0.0
        return growth * shorter > _SURGE * now.dt

    def note_mass(self, state: RunState, first: SolverStep) -> None:
        """Note the mass of the initial state as the one to keep, if it can be kept."""
        low, high = extremes(state.field) if self.conserving else (0.0, 0.0)
        if low > -_NEGATIVE * high:
            state.guards.mass = first.mass

    def restore_mass(self, state: RunState, most: float) -> float:
        """Put the mass back if it has changed by less than the share `most`. Returns that share."""
        if not (self.conserving and (target := state.guards.mass)):
            return 0.0
        ratio = state.integral(state.field.integrate()) / target
        if ratio > 0 and abs(ratio - 1) < most:
            state.field = state.field.scaled(1 / ratio)
            state.guards.mass_drift = state.guards.mass_drift + ratio - 1
        return abs(ratio - 1)

    def conserve(self, state: RunState, judged: bool = False) -> None:
        """Put back the mass that truncation took, if that is all that went missing, or if the
        change has been `judged` with the other moments.
        """
        change = self.restore_mass(state, math.inf if judged else _RESTORABLE * self.tol)
        lasting = self.pace * (state.time - state.t_start) * _ROUNDOFF
        if judged and lasting < _LEAST_SHARE * change:
            return
        if max(change, abs(state.guards.mass_drift) / _DRIFT_ROOM) > self.threshold:
            size = change + abs(state.guards.mass_drift)
            cause = (
                "The run lasts so many times as long as the equation's usual time that roundoff "
                "adds up. Stop earlier, or use cf.stationary and cf.decay_rates."
                if lasting > _LEAST_SHARE * size
                else "Tighten tol, or use a smaller dt or a larger box."
            )
            message = f"mass is not conserved, by {size:.0e}. {cause}"
            self.doubt(state, "mass", size, message)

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
            profiles = field.profiles
            measures = (
                scaled_by_power(extremes(field)[0], state.output.exponent)
                if self.conserving
                else math.nan,
                max(p.face for p in profiles),
                max(p.tail for p in profiles),
            )
            ranks, norm = field.schmidt.ranks(self.tol), field.schmidt.norm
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
            state.norm(norm),
            state.integral(field.integrate()),
            state.guards.mass_drift,
            *measures,
            taken.discarded,
            taken.error,
            state.walls.absorbed(field.ndim),
        )

    def check(
        self, state: RunState, now: SolverStep, before: SolverStep, change: float, thorough: bool
    ) -> None:
        """Raise if the run has become unstable; warn if its result is in doubt."""
        totals = state.guards
        if not np.isfinite(now.norm) and not (state.output.exponent and np.isfinite(now.mass)):
            raise self.unstable(now.time, "the solution is no longer finite")
        if (
            self.dt is not None
            and change > UNSTABLE_CHANGE
            and now.norm > _UNSTABLE_GROWTH * before.norm
        ):
            raise self.unstable(
                now.time, f"one step changed the solution by {change:.3g} times its size"
            )
        if now.tail < _SMOOTH_TAIL or totals.smooth_norm is None:
            totals.smooth_norm = now.norm
        elif now.tail > _ROUGH_TAIL and now.norm > _ROUGH_GROWTH * totals.smooth_norm > 0:
            k = int(np.argmax([p.tail for p in state.field.profiles]))
            raise self.unstable(now.time, f"the highest modes of axis {k} are growing")
        if thorough:
            self.check_strain(state, state.field)
        if now.discarded > (_CAP_LOSS if self.dt is None else _FIXED_CAP_LOSS) * self.tol:
            totals.excess += now.discarded
            if totals.excess > max(_DOUBT * self.tol, _LEAST_DOUBT):
                lost = totals.excess
                message = f"the rank cap has discarded {lost:.1e} of the solution. Raise max_rank."
                self.doubt(state, "cap", lost, message)
        totals.discarded += now.discarded
        if self.dt is not None and totals.discarded > max(_LARGE_SUM, _SUM_DOUBT * self.tol):
            message = (
                f"the steps' truncations add up to {totals.discarded:.1e} of the solution. "
                "With dt given, tol holds for each step: tighten it, or leave dt out."
            )
            self.warn(state, "sum", message)
        if now.condition * _ROUNDOFF > max(self.tol, _LEAST_LOST):
            message = (
                f"the frame's condition number is {now.condition:.1e}, so physical coordinates "
                "lose digits: the solution is a very thin filament. Loosen tol or stop earlier."
            )
            crawling = self.dt is None and now.dt < (state.t_end - now.time) / _CRAWLING
            if crawling and now.condition * _LEAST_ROUNDOFF > self.tol:
                raise CoordflowError(f"at t = {now.time:.6g}, {message}")
            self.doubt(state, "condition", now.condition * _LEAST_ROUNDOFF, message)
