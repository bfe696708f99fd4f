"""The slowest rates at which the solutions of a linear equation decay, and their modes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import named
from coordflow.integrate import davidson
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.radau import Complex
from coordflow.kernels.threads import single_thread
from coordflow.ridge.curved import in_chart
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import extremes
from coordflow.ridge.tensor import RidgeTensor
from coordflow.steady import affine, framing, scouting, verdicts
from coordflow.steady.framing import Outset
from coordflow.steady.problem import Problem
from coordflow.steady.progress import reporting
from coordflow.steady.refining import AGREEMENT, Refinement, State
from coordflow.steady.scouting import Survey

_NONE = "there are no separate rates of decay"


class DecayModes(NamedTuple):
    """The slowest modes, by rising rate.

    A real mode decays as ``exp(-rate t) mode``. A complex pair takes two places, with the
    frequencies ω and -ω and the modes a and b: a evolves as ``exp(-rate t) (a cos ωt - b sin ωt)``.
    """

    rates: Array
    frequencies: Array
    modes: list[RidgeTensor]


def eigenvalues(state: State) -> Complex:
    """Those of the state's modes, from the rightmost on."""
    return davidson.slowest(state.matrix, len(state.matrix))[0]


def has_zero(problem: Problem, state: State) -> bool:
    """Whether the slowest mode stands still, though the equation's form may not show that."""
    if problem.conserving or problem.absorbing:
        return problem.conserving
    first, second = np.abs(eigenvalues(state)[:2])
    return bool(first <= AGREEMENT * problem.tol * second)


def outset(problem: Problem, found: Survey) -> Outset:
    """The outset for an equation that loses mass. Its modes may be held by that loss alone."""
    if found.loose or found.collapsed:
        return framing.forced(problem, found, by_start=True)
    return framing.unforced(problem, found)


class _Found(NamedTuple):
    rates: Array
    #: For each real mode or pair, its eigenvalue and what builds its parts in the `frame`.
    modes: list[tuple[complex, Callable[[], list[FTTField]]]]
    frame: Frame
    doubt: verdicts.Doubt | None


def _listed(state: State, wanted: slice, doubt: verdicts.Doubt | None) -> _Found:
    def parts(weights: Any, paired: bool) -> list[FTTField]:
        return [state.field(part) for part in (weights.real, weights.imag)[: 1 + paired]]

    values, vectors = np.linalg.eig(state.matrix)
    order = np.lexsort((-values.imag, np.abs(values.imag), -values.real))[wanted]
    modes: list[Any] = [
        (complex(values[i]), partial(parts, vectors[:, i], bool(values[i].imag)))
        for i in order
        if values[i].imag >= 0
    ]
    return _Found(np.abs(values.real[order]), modes, state.frame, doubt)


def _searched(problem: Problem, found: Survey, count: int) -> _Found:
    start = framing.unforced(problem, found) if problem.conserving else outset(problem, found)
    search = Refinement(problem, start, count + (not problem.absorbing))
    verdicts.require_held(problem, state := search.rough(), _NONE)

    def wanted(state: State) -> slice:
        first = int(has_zero(problem, state))
        return slice(first, first + count)

    def gap(before: State, now: State) -> float:
        old, new = (eigenvalues(each).real[wanted(now)] for each in (before, now))
        return float(np.abs(old / new - 1).max()) if len(old) == len(new) == count else np.inf

    state, error = search.converge(state, gap)
    verdicts.require_held(problem, state, _NONE)
    growth = eigenvalues(state)[wanted(state)][0].real
    if growth > 0 and error < 0.1:
        raise CoordflowError(f"the equation has a mode that grows, at the rate {growth:.4g}")
    error = max(error, verdicts.roundoff(state, found, growth))
    return _listed(state, wanted(state), verdicts.doubt(problem, state, error, modes=True))


def _found(problem: Problem, count: int) -> _Found:
    count, exact = checks.count(count, "count", 1), None
    if count > limits.rank:
        raise ValueError(
            f"count = {count} is over the limit of {limits.rank}: each mode takes a rank of its "
            "own. Ask for fewer, or raise cf.limits.rank."
        )
    with np.errstate(all="ignore"):
        found = scouting.survey(problem)
        if problem.conserving:
            verdicts.require_confined(problem, found, _NONE)
            exact = affine.solved(problem, found, count)
        if exact is None:
            return _searched(problem, found, count)
    cause = "several eigenvectors of the drift coincide, which magnifies roundoff. Loosen tol."
    doubt = verdicts.Doubt(exact.error, cause) if exact.error > problem.tol else None
    modes: list[Any] = [(each.value, partial(exact.parts, each)) for each in exact.products]
    return _Found(exact.rates, modes, exact.frame, doubt)


@single_thread
@reporting("cf.decay_rates")
def decay_rates(
    pde: Any,
    u0: FTTField | RidgeTensor,
    count: int = 1,
    tol: float = DEFAULT_TOL,
    max_rank: int | None = None,
) -> Array:
    """The `count` slowest rates of decay above zero, rising, each to a relative error of `tol`.

    They are minus the real parts of the eigenvalues, so a complex pair gives its rate twice. `u0`
    gives the axes and the walls. A source has no effect on them.
    """
    found = _found(problem := Problem(pde, u0, tol, max_rank, "cf.decay_rates"), count)
    return verdicts.delivered(problem, found.rates, "the rates", found.doubt)


def _finished(problem: Problem, parts: list[FTTField], frame: Frame) -> list[RidgeTensor]:
    """A real mode, or the two parts of a complex one, with a unit norm in all."""
    low, high = extremes(parts[0])
    size = np.hypot.reduce([part.norm() for part in parts]) * frame.volume**0.5
    grid, factor = named(parts[0].grid, problem.names), (1 if high >= -low else -1) / size
    rounded = (part.round(problem.tol, problem.max_rank).own_cores for part in parts)
    modes = [RidgeTensor.of(FTTField.of(train.scale(c, factor), grid), frame) for c in rounded]
    if problem.chart is None:
        return modes
    modes = [in_chart(mode, problem.chart) for mode in modes]
    return [mode / np.hypot.reduce([each.norm() for each in modes]) for mode in modes]


@single_thread
@reporting("cf.decay_modes")
def decay_modes(
    pde: Any,
    u0: FTTField | RidgeTensor,
    count: int = 1,
    tol: float = DEFAULT_TOL,
    max_rank: int | None = None,
) -> DecayModes:
    """`decay_rates` with their frequencies and their modes, which have unit L² norm.

    A complex pair has unit norm together, and is never split: it may make one more than `count`.
    """
    problem = Problem(pde, u0, tol, max_rank, "cf.decay_modes")
    found, values, modes = _found(problem, count), [], []
    for value, build in found.modes:
        modes += _finished(problem, parts := build(), found.frame)
        values += [value, value.conjugate()][: len(parts)]
    result = DecayModes(np.abs(np.real(values)), np.imag(values) + 0.0, modes)
    return verdicts.delivered(problem, result, "the rates", found.doubt)
