"""Drifts of unit size and rate, and signals in time, that several families share."""

import math

import numpy as np

from benchmarks.everyday.case import Signal
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.formulas import combination, short, times, total

Model = tuple[str, list[str]]


def linear_well(draft: Draft) -> Model:
    """A stable spiral or node."""
    d = draft.ndim
    swirl = np.triu(draft.rng.uniform(-1, 1, (d, d)), 1) * draft.pick(0, 1, 1.5)
    matrix = swirl - swirl.T - np.diag(draft.rng.uniform(0.7, 1.8, d))
    return "linear", [combination(row, draft.z) for row in matrix]


def single_well(draft: Draft) -> Model:
    """A linear well, perhaps with a harder, softer or lopsided spring along one direction."""
    z, (name, drift) = draft.z[0], linear_well(draft)
    name, extra = draft.pick(
        (name, "0"),
        ("quartic", times(-draft.between(0.1, draft.by_ndim(1, 0.6, 0.2)), f"{z}**3")),
        ("saturating", times(-draft.between(0.3, 1.2), f"tanh({z})")),
        ("rippled", times(draft.between(0.2, 0.6), f"sin({z} + {draft.between(0, 6)})")),
    )
    return name, [total(drift[0], extra), *drift[1:]]


def double_well_force(draft: Draft, z: str) -> str:
    return total(z, times(-draft.between(0.6, 1.1), f"{z}**3"), times(draft.signed(0.02, 0.2)))


def followers(draft: Draft, first: int) -> list[str]:
    """Drifts for the axes from `first` on, each relaxing towards a multiple of the one before."""
    pairs = zip(draft.z[first - 1 :], draft.z[first:])
    return [combination([draft.signed(0.1, 0.6), -draft.between(0.8, 1.6)], z) for z in pairs]


def multiple_wells(draft: Draft) -> Model:
    z = draft.z
    name = draft.pick("double", "double", "switch", "corrugated", "four")
    if name == "four" and draft.ndim == 2:
        pulls = [times(draft.signed(0.05, 0.3), other) for other in reversed(z)]
        return name, [total(double_well_force(draft, own), pull) for own, pull in zip(z, pulls)]
    if name == "switch":
        gain = times(draft.between(1.2, 1.8), f"tanh({draft.between(1.2, 2)}*{z[0]})")
        force = total(gain, f"-{z[0]}", times(draft.signed(0.02, 0.2)))
    elif name == "corrugated":
        ripple = f"sin({draft.between(2, 3)}*{z[0]} + {draft.between(0, 6)})"
        force = combination([-draft.between(0.5, 0.8), draft.between(0.8, 1.4)], [z[0], ripple])
    else:
        name, force = "double", double_well_force(draft, z[0])
    return name, [force, *followers(draft, 1)]


def any_well(draft: Draft) -> Model:
    return draft.pick(single_well, multiple_wells)(draft)


def oscillation(draft: Draft) -> Signal:
    phase = total(draft.rate(draft.scale(0.4, 4), "t"), times(draft.between(0, 6)))
    return Signal(f"sin({phase})", varies=(0, math.inf))


def event(draft: Draft, t_end: float) -> tuple[str, Signal]:
    """A switch or a pulse, late enough to show at `t_end`. A pulse has about unit area."""
    lead = min(draft.time * draft.between(0.3, 2), t_end * draft.between(0.2, 0.8))
    width = short(min(draft.time * draft.scale(0.02, 0.4), lead / 2))
    at = round(t_end - lead, 4)
    height = min(draft.time / width, 20)
    kind = draft.pick("switch", "square pulse", "smooth pulse")
    if kind == "switch":
        return kind, Signal(f"(1 + sign(t - {at}))/2", (at,))
    if kind == "square pulse":
        off = round(at + width, 5)
        return kind, Signal(times(height / 2, f"sign(t - {at}) - sign(t - {off})"), (at, off))
    # Six widths from its centre the pulse is below the rounding error.
    before, after = at - 6 * width, at + 6 * width
    text = times(height / 2, f"exp(-((t - {at})/{width})**2)")
    return kind, Signal(text, (before, at, after), (before, after))
