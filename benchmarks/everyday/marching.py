"""Carry values on a box through time, with the method that suits each stretch of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853, LSODA

from benchmarks.everyday import exponential
from benchmarks.everyday.box import Box
from benchmarks.everyday.case import Case
from benchmarks.everyday.discrete import VISCOSITY, Budget, Discrete
from coordflow.problems.arrays import Array

# In relaxation times. Leaps pay once there are more of them than their Krylov space needs.
_LEAP, _FEWEST_LEAPS = 1.5, 20
_FIRST_STEP = 0.1
_STEPS_BETWEEN_LOOKS = 10
# A matrix exponential of order n costs about n³ over this, in the units of `Budget`.
_SQUARING_RATE = 15


@dataclass(frozen=True)
class Plan:
    """The settings of a dense solve: one box for each of the case's stages."""

    boxes: tuple[Box, ...]
    #: The relative error allowed to the time stepping.
    tol: float
    viscosity: float = VISCOSITY
    #: A factor on the length of the leaps.
    stride: float = 1.0


def intervals(case: Case) -> list[tuple[float, float]]:
    """The beginning and the end of each stage."""
    cuts = [t for t in case.stages if t < case.t_end]
    return list(zip([0.0, *cuts], [*cuts, case.t_end]))


def solve(case: Case, plan: Plan, budget: Budget | None = None) -> Array:
    """The values at ``t_end`` on the plan's last box."""
    previous = plan.boxes[0]
    u = case.start.values(previous.axes())
    for box, (begin, end) in zip(plan.boxes, intervals(case), strict=True):
        if box is not previous:
            u, previous = previous.resampled(u, box), box
        discrete = Discrete(case.law, box, budget or Budget(), plan.viscosity)
        states = march(discrete, u, begin, end, plan.tol, plan.stride * case.relaxation)
        u = exponential.last(states)
    return u


def march(
    discrete: Discrete, u: Array, begin: float, end: float, tol: float, relaxation: float
) -> Iterator[Array]:
    """States between the two times, the last of them at `end`."""
    law, mass = discrete.law, u.sum()
    for a, b, constant in law.signal.pieces(begin, end):
        g = law.signal((a + b) / 2) if constant else None
        if g is not None and law.reaction == "0":
            states = _affine(discrete, u, g, b - a, tol, relaxation)
        else:
            states = _general(discrete, u, g, a, b, tol)
        for u in states:
            # Over a long run the seam absorbs more than the tails that it cuts off ever hold.
            yield u * (mass / u.sum()) if law.conserves_mass else u


def _affine(
    discrete: Discrete, u: Array, g: float, span: float, tol: float, relaxation: float
) -> Iterator[Array]:
    """``u' = A u + s``, as a linear equation with one more unknown that stays constant."""
    shape, v = u.shape, u.ravel()
    scale = np.linalg.norm(v)
    source = discrete.source(g).ravel() / scale
    if fed := source.any():
        v = np.append(v, scale)

    def product(v: Array) -> Array:
        rate = discrete.linear(v[: u.size].reshape(shape), g).ravel()
        return np.append(rate + v[-1] * source, 0.0) if fed else rate

    leaps = round(span / relaxation / _LEAP)
    if u.ndim == 1:
        discrete.budget.spend(len(v) ** 3 / _SQUARING_RATE)
        matrix = np.transpose([product(unit) for unit in np.eye(len(v))])
        states = exponential.by_squaring(matrix, v, span, _FIRST_STEP * relaxation)
    elif leaps >= _FEWEST_LEAPS:
        states = exponential.by_leaps(product, v, span, leaps, tol)
    else:
        states = exponential.by_arnoldi(product, v, span, tol)
    return (state[: u.size].reshape(shape) for state in states)


def _general(
    discrete: Discrete, u: Array, g: float | None, begin: float, end: float, tol: float
) -> Iterator[Array]:
    """Nonlinear or varying equations: implicit steps where the Jacobian is small, else explicit."""

    def rate(t: float, v: Array) -> Array:
        signal = discrete.law.signal(t) if g is None else g
        return discrete.rate(v.reshape(u.shape), signal).ravel()

    # These integrators bound the error of each step, and a multistep method takes many.
    method, local = (LSODA, tol / 100) if u.ndim == 1 else (DOP853, tol)
    local = max(local, 1e-13)
    typical = np.sqrt(np.mean(u * u))
    stepper = method(rate, begin, u.ravel(), end, rtol=local, atol=local * typical / 10)
    while stepper.status == "running":
        for _ in range(_STEPS_BETWEEN_LOOKS):
            if stepper.status == "running":
                stepper.step()
        if stepper.status == "failed" or not abs(stepper.y).max() < 1e12 * typical:
            raise exponential.Unstable
        yield stepper.y.reshape(u.shape).copy()
