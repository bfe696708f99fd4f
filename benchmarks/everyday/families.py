"""The kinds of problem that people bring, each as a function from a draft to a case."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.everyday import models
from benchmarks.everyday.case import Case, Law, Signal
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.formulas import short, times, total
from benchmarks.everyday.starts import Gaussians
from coordflow.problems.arrays import Array


def _usual_start(draft: Draft) -> Gaussians:
    return draft.gaussians(draft.by_ndim(0.2, 0.3, 0.45), draft.by_ndim(1.0, 0.7, 0.65))


def _settling(draft: Draft, name: str, law: Law) -> Case:
    return draft.case(name, law, _usual_start(draft), draft.duration(draft.by_ndim(1000, 1000, 10)))


def single_well(draft: Draft) -> Case:
    name, drift = models.single_well(draft)
    noise = draft.noise(draft.scale(draft.by_ndim(0.1, 0.15, 0.25), draft.by_ndim(1.5, 0.8, 0.5)))
    return _settling(draft, name, Law(draft.drift(drift), noise))


def multiple_wells(draft: Draft) -> Case:
    name, drift = models.multiple_wells(draft)
    noise = draft.noise(draft.scale(draft.by_ndim(0.07, 0.12, 0.3), 0.6))
    return _settling(draft, name, Law(draft.drift(drift), noise))


def weak_noise(draft: Draft) -> Case:
    """The solution contracts to peaks that are much narrower than the distances they travel."""
    name, drift = models.any_well(draft) if draft.ndim < 3 else models.linear_well(draft)
    size = draft.scale(draft.by_ndim(0.002, 0.015, 0.03), draft.by_ndim(0.04, 0.05, 0.06))
    start = draft.gaussians(draft.by_ndim(0.1, 0.15, 0.2), draft.by_ndim(0.5, 0.3, 0.3))
    t_end = draft.duration(draft.by_ndim(1000, 1000, 10))
    return draft.case(name, Law(draft.drift(drift), draft.noise(size)), start, t_end)


def _square_root(draft: Draft) -> Case:
    """The Cox-Ingersoll-Ross process, whose diffusion is negative left of the origin."""
    level, shape = short(draft.length), draft.scale(10, 60)
    law = Law((draft.rate(1, f"{level} - x1"),), ((draft.rate(level / shape, "x1"),),))
    draft.frame, draft.centre = np.array([[level]]), np.array([level * draft.between(0.9, 1.8)])
    return draft.case("square root", law, draft.gaussians(0.04, 0.09, 0.1), draft.duration())


def multiplicative_noise(draft: Draft) -> Case:
    """A diffusion grows without bound only against a cubic drift, which keeps the tails light."""
    if draft.ndim == 1 and draft.chance(0.25):
        return _square_root(draft)
    name, drift = models.any_well(draft)
    factors = []
    for _ in range(draft.ndim):
        z, depth = draft.pick(*draft.z), draft.between(0.2, 0.7)
        forms = [f"tanh({z})", f"sin({z})", f"{z}**2/(1 + {z}**2)"]
        if name in ("double", "four") and draft.ndim < 3:
            forms += [times(draft.by_ndim(1, 0.4), f"{draft.z[0]}**2")] * 3
        factors.append(total("1", times(depth, draft.pick(*forms))))
    sizes = [draft.scale(draft.by_ndim(0.1, 0.2, 0.3), 0.5) for _ in factors]
    return _settling(draft, name, Law(draft.drift(drift), draft.diagonal(sizes, factors)))


def noise_on_one_axis(draft: Draft) -> Case:
    """An oscillator with a random force, which in 3D is coloured by a third axis."""
    draft.place(turned=False)
    q, p = draft.z[:2]
    spring = times(-draft.between(0.6, 1.8), q)
    options = [("harmonic", spring), ("saturating", total(spring, f"-tanh({q})"))]
    if draft.ndim == 2:
        options += [("hardening", total(spring, times(-draft.between(0.1, 0.6), f"{q}**3")))]
        options += [("Duffing", models.double_well_force(draft, q))] * 2
    name, force = draft.pick(*options)
    friction = draft.between(0.5, 1.5)
    drift = [p, total(force, times(-friction, p))]
    if draft.ndim == 2:
        noise = draft.diagonal([0, friction * draft.between(0.25, 0.8)])
        return _settling(draft, name, Law(draft.drift(drift), noise))
    drift = [p, total(drift[1], draft.z[2]), times(-draft.between(0.7, 1.3), draft.z[2])]
    law = Law(draft.drift(drift), draft.diagonal([0, 0, draft.between(0.3, 0.7)]))
    return draft.case(name, law, _usual_start(draft), draft.duration(2))


def limit_cycle(draft: Draft) -> Case:
    name = draft.pick("Hopf", "Van der Pol") if draft.ndim == 2 else "Hopf"
    draft.place(turned=name == "Hopf")
    a, b = draft.z[:2]
    if name == "Hopf":
        gain = times(draft.between(0.3, draft.by_ndim(1, 1, 0.5)), f"1 - {a}**2 - {b}**2")
        spin = draft.signed(0.7, 2.5)
        drift = [total(f"{gain}*{a}", times(-spin, b)), total(f"{gain}*{b}", times(spin, a))]
    else:
        drift = [b, total(times(draft.between(0.2, 0.8), f"(1 - {a}**2)*{b}"), f"-{a}")]
    noise = draft.noise(draft.scale(0.08 if (name, draft.ndim) == ("Hopf", 2) else 0.2, 0.4))
    return _settling(draft, name, Law(draft.drift(drift + models.followers(draft, 2)), noise))


def _pushed(draft: Draft, drift: list[str]) -> tuple[str, ...]:
    pushes = [times(draft.signed(0.3, 0.9), "g"), *["0"] * (draft.ndim - 1)]
    return draft.drift(list(map(total, drift, pushes)))


def smooth_forcing(draft: Draft) -> Case:
    """A periodic push, a breathing trap or an oscillating temperature."""
    name, drift = models.any_well(draft)
    size, signal = draft.scale(draft.by_ndim(0.1, 0.2, 0.3), 0.5), models.oscillation(draft)
    kind = draft.pick("pushed", "pushed", "breathing", "heated")
    if kind == "breathing":
        drift[0] = total(drift[0], times(draft.between(0.2, 0.45), f"g*{draft.z[0]}"))
    law = Law(draft.drift(drift), draft.noise(size), signal=signal)
    if kind == "pushed":
        law = replace(law, drift=_pushed(draft, drift))
    elif kind == "heated":
        factors = [f"1 + {draft.between(0.2, 0.6)}*g"] * draft.ndim
        law = replace(law, diffusion=draft.diagonal([size] * draft.ndim, factors))
    t_end = draft.duration(draft.by_ndim(50, 15, 3))
    return draft.case(f"{kind} {name}", law, _usual_start(draft), t_end)


def switched_forcing(draft: Draft) -> Case:
    """A push that comes late, often after the solution has come to rest."""
    name, drift = models.any_well(draft)
    t_end = draft.duration(draft.by_ndim(1000, 1000, 5))
    kind, signal = models.event(draft, t_end)
    noise = draft.noise(draft.scale(draft.by_ndim(0.1, 0.2, 0.3), 0.6))
    law = Law(_pushed(draft, drift), noise, signal=signal)
    return draft.case(f"{kind}, {name}", law, _usual_start(draft), t_end)


def periodic_axes(draft: Draft) -> Case:
    d = draft.ndim
    name = "washboard" if d == 1 else draft.pick("pendulum", "rotors")
    draft.place(angles=d - 1 if name == "pendulum" else d)
    z = draft.z
    torques = [
        total(times(draft.signed(0.1, 1.3)), times(-draft.between(0.6, 1.4), f"sin({angle})"))
        for angle in z
    ]
    for i in range(sum(draft.periodic) - 1):
        pull, lag = draft.between(0.2, 0.8), f"sin(x{i + 2} - x{i + 1})"
        torques[i] = total(torques[i], times(pull, lag))
        torques[i + 1] = total(torques[i + 1], times(-pull, lag))
    size = draft.scale(draft.by_ndim(0.03, 0.1, 0.3), 0.8)
    noise = draft.noise(size)
    if name == "pendulum":
        friction = draft.between(0.6, 1.5)
        torques[0], torques[-1] = z[-1], total(torques[0], times(-friction, z[-1]))
        noise = draft.diagonal([0, *[size] * (d - 2), friction * draft.between(0.3, 0.9)])
    t_end = draft.duration(draft.by_ndim(1000, 1000, 30))
    return draft.case(name, Law(draft.drift(torques), noise), draft.profile(), t_end)


def _bump(draft: Draft, z: Array, width: float) -> str:
    """A Gaussian of unit height about a point of the model."""
    offsets = [total(f"x{i}", times(-c)) for i, c in enumerate(draft.point(z), 1)]
    squares = " + ".join(f"({offset})**2" for offset in offsets)
    return f"exp({times(-0.5 / (width * draft.length) ** 2, squares)})"


def source(draft: Draft) -> Case:
    """A Gaussian source in still air, a wind or a well. Half of them lie clear of the start."""
    d, name = draft.ndim, draft.pick("still", "wind", "well")
    drift = {
        "still": ["0"] * d,
        "wind": [times(draft.signed(0.1, 0.6)) for _ in range(d)],
        "well": models.linear_well(draft)[1],
    }[name]
    far = draft.chance(0.5)
    distance = draft.between(4, draft.by_ndim(14, 8, 5)) if far else draft.between(0, 1.5)
    z = draft.rotation()[0] * draft.pick(-1, 1) * distance
    width, decays = draft.between(draft.by_ndim(0.3, 0.45, 0.55), 0.8), draft.chance(0.65)
    strength = draft.scale(0.1, 3) / (2.5 * width * draft.length) ** d
    text, signal = draft.rate(strength, _bump(draft, z, width)), Signal()
    timed = draft.chance(0.3)
    # Left to itself for long, a solution that decays or spreads leaves nothing to compare.
    settles = (name == "well" and not decays) if timed else (name == "well" or decays)
    t_end = draft.duration(draft.by_ndim(1000, 1000, 5) if settles else draft.by_ndim(15, 10, 3))
    if timed:
        kind, signal = models.event(draft, t_end)
        name, text = f"{kind}, {name}", f"{text}*g"
    growth = draft.rate(-draft.between(0.6, 1.5)) if decays else "0"
    noise = draft.diagonal([draft.scale(0.2, 0.6)] * d)
    law = Law(draft.drift(drift), noise, growth, text, signal=signal)
    sources = (tuple(draft.point(z).tolist()),)
    return draft.case(f"{'far, ' * far}{name}", law, _usual_start(draft), t_end, sources=sources)


def _of_height(start: Gaussians, height: float) -> Gaussians:
    mixture = start.mixture
    weights = mixture.weights * height / mixture(mixture.means).max()
    return Gaussians(replace(mixture, weights=np.array([short(w) for w in weights])))


def reaction(draft: Draft) -> Case:
    """Fronts run for a few growth times only, as they amplify whatever lies ahead of them."""
    d, still = draft.ndim, ("0",) * draft.ndim
    name = draft.pick("Fisher-KPP", "Allen-Cahn", "ring", "habitat", "decay", "annihilation")
    size = draft.scale(draft.by_ndim(0.05, 0.15, 0.3), 0.6)
    if name == "ring":
        draft.place(angles=d)
        start = draft.profile()
        start = replace(start, text=f"{start.text} - {draft.between(0.05, 0.2)}")
        law = Law(still, draft.diagonal([size / 2] * d), draft.rate(1), "0", draft.rate(-1, "u**3"))
        t_end = draft.duration(draft.by_ndim(100, 30, 5))
        return draft.case("periodic Allen-Cahn", law, start, t_end)
    noise, start = draft.diagonal([size] * d), draft.gaussians(draft.by_ndim(0.4, 0.6, 0.8), 1.2)
    start = _of_height(start, draft.between(0.2, 1))
    if name in ("decay", "annihilation"):
        law = Law(draft.drift(models.single_well(draft)[1]), noise)
        if name == "decay":
            sink = total("1", times(draft.between(0, 2), _bump(draft, np.ones(d) / 2, 0.8)))
            law = replace(law, growth=draft.rate(-draft.between(0.1, 0.5), sink))
        else:
            law = replace(law, reaction=draft.rate(-draft.scale(0.3, 3), "u**2"))
        return draft.case(name, law, start, draft.duration(draft.by_ndim(20, 10, 3)))
    saturation = draft.rate(-1, "u**3" if name == "Allen-Cahn" else "u**2")
    law = Law(still, noise, draft.rate(1), "0", saturation)
    if name == "habitat":
        growth = draft.rate(1, f"{draft.between(2.5, 3.5)}*{_bump(draft, np.zeros(d), 1.5)} - 1")
        t_end = draft.duration(draft.by_ndim(1000, 50, 3))
        return draft.case(name, replace(law, growth=growth), start, t_end)
    speed = 2 * size**0.5 * draft.length / draft.time
    return draft.case(name, law, start, draft.duration(draft.by_ndim(10, 6, 2)), front_speed=speed)


def narrow_start(draft: Draft) -> Case:
    """Nearly a point mass, which is how a transition density is asked for."""
    name, drift = models.any_well(draft)
    size = draft.scale(draft.by_ndim(0.1, 0.2, 0.3), 0.6)
    width = draft.scale(draft.by_ndim(0.001, 0.003, 0.02), 0.06)
    start = draft.gaussians(width, 1.5 * width, mixed=0)
    # The reference takes a new box each time the variance has grown about fivefold.
    stages = [t for k in range(1, 12) if (t := 5**k * width**2 / (2 * size)) < 1.5]
    law = Law(draft.drift(drift), draft.noise(size))
    t_end = draft.duration(draft.by_ndim(1000, 1000, 5))
    return draft.case(name, law, start, t_end, stages=tuple(t * draft.time for t in stages))


#: Each family, and the fewest dimensions that it needs.
FAMILIES: dict[str, tuple[Callable[[Draft], Case], int]] = {
    "single-well": (single_well, 1),
    "multiple-wells": (multiple_wells, 1),
    "weak-noise": (weak_noise, 1),
    "multiplicative": (multiplicative_noise, 1),
    "one-axis-noise": (noise_on_one_axis, 2),
    "limit-cycle": (limit_cycle, 2),
    "smooth-forcing": (smooth_forcing, 1),
    "switched-forcing": (switched_forcing, 1),
    "periodic": (periodic_axes, 1),
    "source": (source, 1),
    "reaction": (reaction, 1),
    "narrow-start": (narrow_start, 1),
}
