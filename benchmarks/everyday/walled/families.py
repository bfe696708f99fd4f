"""The kinds of problem with walls that people bring."""

from collections.abc import Callable
from dataclasses import replace

from benchmarks.everyday import models
from benchmarks.everyday.case import Case, Law, Signal
from benchmarks.everyday.formulas import grouped, times, total
from benchmarks.everyday.walled.drafting import (
    ABSORBING,
    HALF_LINE,
    INTERVAL,
    OPEN,
    PERIODIC,
    REFLECTING,
    WalledDraft,
)

_ANY = (INTERVAL, INTERVAL, HALF_LINE, OPEN, OPEN, PERIODIC)


def _plain(draft: WalledDraft, main: str | None = None) -> Law:
    return Law(draft.drift(draft.forces(main)), draft.diagonal(draft.sizes()))


def _lay_any(draft: WalledDraft) -> str:
    draft.lay(kind := draft.pick(INTERVAL, INTERVAL, HALF_LINE), *_ANY)
    return kind


def box(draft: WalledDraft) -> Case:
    draft.lay(INTERVAL, INTERVAL)
    kinds = {wall for pair in draft.ends for wall in pair}
    name = "mixed" if len(kinds) == 2 else kinds.pop()
    return draft.posed(name, _plain(draft), draft.lifetime())


def half_line(draft: WalledDraft) -> Case:
    """A spring, a constant pull that leaves an exponential tail, or no pull back at all."""
    draft.lay(HALF_LINE, INTERVAL, HALF_LINE, OPEN)
    name = draft.pick("spring", "spring", "settling", "free", "escaping")
    push = draft.between(0.5, 1.5)
    main = {"spring": None, "settling": times(-push), "free": "0", "escaping": times(push / 2)}
    held = name in ("spring", "settling")
    t_end = draft.lifetime() if held else draft.lifetime((30, 8, 2))
    return draft.posed(name, _plain(draft, main[name]), t_end)


def vanishing_noise(draft: WalledDraft) -> Case:
    """The density at rest is like ``z**(shape − 1)`` at a wall where the diffusion vanishes."""
    name = draft.pick("square root", "square root", "Wright-Fisher")
    draft.lay(INTERVAL if name == "Wright-Fisher" else HALF_LINE, OPEN, INTERVAL, wall=REFLECTING)
    k, shape = draft.main, draft.scale(draft.by_ndim(1.5, 2.5, 4), 20)
    z, sizes, factors = draft.z[k], draft.sizes(), ["1"] * draft.ndim
    sizes[k], factors[k] = 1 / shape, z
    if name == "Wright-Fisher":
        draft.ends[k][1] = REFLECTING
        gap = times(-0.5 / draft.frame[k, k], total(f"x{k + 1}", f"{-draft.x(k, 2)!r}"))
        factors[k] = f"{z}*{grouped(gap)}"
    elif OPEN in draft.kinds and draft.chance(0.5):
        name, factors[draft.kinds.index(OPEN)] = "Heston", z
    drift = draft.forces(total(times(draft.between(0.8, 1.2)), f"-{z}"))
    return draft.posed(
        name, Law(draft.drift(drift), draft.diagonal(sizes, factors)), draft.lifetime()
    )


def beside_open(draft: WalledDraft) -> Case:
    """Open axes that follow the walled one closely, or that spread and drift without bound."""
    draft.lay(draft.pick(INTERVAL, INTERVAL, HALF_LINE), OPEN)
    name, forces = draft.pick("coupled", "following", "sheared"), draft.forces()
    other = (draft.main + 1) % draft.ndim
    pull = times(draft.signed(0.7, 1.5), draft.offset(draft.main))
    if name != "coupled":
        forces = draft.forces(draft.force(draft.main))
        forces[other] = total(draft.force(other) if name == "following" else "0", pull)
    t_end = draft.lifetime((0, 8, 2)) if name == "sheared" else draft.lifetime()
    return draft.posed(name, Law(draft.drift(forces), draft.diagonal(draft.sizes())), t_end)


def beside_periodic(draft: WalledDraft) -> Case:
    draft.lay(draft.pick(INTERVAL, INTERVAL, HALF_LINE), PERIODIC)
    name, forces = draft.pick("coupled", "Couette", "Poiseuille"), draft.forces()
    if name != "coupled":
        across = draft.offset(draft.main)
        profile = across if name == "Couette" else f"1 - {across}**2"
        forces[(draft.main + 1) % draft.ndim] = times(draft.signed(0.5, 1.5), profile)
    law = Law(draft.drift(forces), draft.diagonal(draft.sizes()))
    return draft.posed(name, law, draft.lifetime())


def strong_drift(draft: WalledDraft) -> Case:
    """The solution runs into a wall, where it has a layer much thinner than the axis."""
    wall = draft.pick(REFLECTING, ABSORBING)
    draft.lay(draft.pick(INTERVAL, INTERVAL, HALF_LINE), INTERVAL, OPEN, wall=wall)
    sizes = draft.sizes()
    sizes[draft.main] = draft.scale(draft.by_ndim(0.003, 0.01, 0.04), 0.06)
    law = Law(draft.drift(draft.forces(times(-draft.between(0.8, 1.5)))), draft.diagonal(sizes))
    t_end = draft.duration(2.5) if wall == ABSORBING else draft.lifetime((1000, 1000, 4))
    return draft.posed(wall, law, t_end)


def escape(draft: WalledDraft) -> Case:
    """A well that leaks slowly through an absorbing wall."""
    draft.lay(draft.pick(INTERVAL, HALF_LINE), OPEN, PERIODIC, wall=ABSORBING)
    sizes = draft.sizes()
    sizes[draft.main] = 0.5 / draft.between(2, draft.by_ndim(9, 7, 4))
    law = Law(draft.drift(draft.forces(f"-{draft.offset(draft.main)}")), draft.diagonal(sizes))
    return draft.posed("well", law, draft.duration(draft.by_ndim(1000, 1000, 5)))


def forcing(draft: WalledDraft) -> Case:
    """A push or a temperature that varies. In 3D the reference can afford only switches."""
    _lay_any(draft)
    if draft.ndim < 3 and draft.chance(0.5):
        name, signal, t_end = "oscillating", models.oscillation(draft), draft.lifetime((50, 6, 0))
    else:
        t_end = draft.lifetime((1000, 1000, 4))
        name, signal = models.event(draft, t_end)
        while draft.ndim == 3 and name == "smooth pulse":
            name, signal = models.event(draft, t_end)
    forces, factors = draft.forces(), ["1"] * draft.ndim
    if name == "oscillating" and draft.chance(0.3):
        name, factors = "heated", [f"1 + {draft.between(0.2, 0.6)}*g"] * draft.ndim
    else:
        forces[draft.main] = total(forces[draft.main], times(draft.signed(0.3, 0.9), "g"))
    law = Law(draft.drift(forces), draft.diagonal(draft.sizes(), factors), signal=signal)
    return draft.posed(name, law, t_end)


def correlated_noise(draft: WalledDraft) -> Case:
    """The flux through a wall then has a part from the slope along it."""
    _lay_any(draft)
    i, j, sizes = draft.main, (draft.main + 1) % draft.ndim, draft.sizes()
    entry = draft.signed(0.15, 0.6) * (sizes[i] * sizes[j]) ** 0.5 * draft.length**2 / draft.time
    noise = draft.correlated(draft.diagonal(sizes), i, j, times(entry))
    name = f"{draft.kinds[i]} and {draft.kinds[j]}"
    return draft.posed(name, Law(draft.drift(draft.forces()), noise), draft.lifetime())


def source(draft: WalledDraft) -> Case:
    """A bump that may touch a wall, or in a box a source that is the same everywhere."""
    kind, signal = _lay_any(draft), Signal()
    if set(draft.kinds) <= {INTERVAL, PERIODIC} and draft.chance(0.3):
        name, text = "even", "1"
    else:
        squares = [
            f"({total(draft.offset(k), times(draft.signed(0.1, 0.8)))})**2"
            for k in range(draft.ndim)
        ]
        width = draft.between(draft.by_ndim(0.15, 0.3, 0.45), 0.6)
        name, text = "bump", f"exp({times(-0.5 / width**2, total(*squares))})"
    text = draft.rate(draft.scale(0.1, 3) / draft.length**draft.ndim, text)
    growth = draft.rate(-draft.between(0.3, 1.5)) if draft.chance(0.5) else "0"
    t_end = draft.duration(draft.by_ndim(1000, 1000, 4))
    if draft.ndim < 3 and draft.chance(0.25):
        t_end = draft.duration(10)
        name, signal = models.event(draft, t_end)
        text = f"{text}*g"
    law = replace(_plain(draft), growth=growth, source=text, signal=signal)
    return draft.posed(f"{name}, {kind}", law, t_end)


def reaction(draft: WalledDraft) -> Case:
    """In 3D the reaction is linear, which the reference can afford."""
    draft.lay(INTERVAL, INTERVAL, INTERVAL, PERIODIC)
    name = draft.pick("Fisher-KPP", "Allen-Cahn", "annihilation", "decay")
    name = "decay" if draft.ndim == 3 else name
    drift = draft.drift(draft.forces() if draft.chance(0.4) else ["0"] * draft.ndim)
    noise = draft.diagonal([size / 2 for size in draft.sizes()])
    sink = total("1", times(draft.between(0.5, 2), f"{draft.offset(draft.main)}**2"))
    growth, term = {
        "Fisher-KPP": (draft.rate(1), draft.rate(-1, "u**2")),
        "Allen-Cahn": (draft.rate(1), draft.rate(-1, "u**3")),
        "annihilation": ("0", draft.rate(-draft.scale(0.3, 3), "u**2")),
        "decay": (draft.rate(-draft.between(0.1, 0.5), sink), "0"),
    }[name]
    t_end = draft.duration(draft.by_ndim(20 if name == "decay" else 100, 10, 3))
    law = Law(drift, noise, growth, "0", term)
    return draft.posed(name, law, t_end, height=draft.between(0.2, 1))


def narrow_start(draft: WalledDraft) -> Case:
    """Nearly a point mass, which is how a time of first passage is asked for."""
    draft.lay(kind := draft.pick(INTERVAL, INTERVAL, HALF_LINE), INTERVAL, OPEN)
    width = draft.scale(draft.by_ndim(0.01, 0.025, 0.06), 0.08)
    return draft.posed(kind, _plain(draft), draft.lifetime((1000, 1000, 4)), narrow=width)


#: Each family, and the fewest dimensions that it needs.
FAMILIES: dict[str, tuple[Callable[[WalledDraft], Case], int]] = {
    "box": (box, 1),
    "half-line": (half_line, 1),
    "vanishing-noise": (vanishing_noise, 1),
    "beside-open": (beside_open, 2),
    "beside-periodic": (beside_periodic, 2),
    "strong-drift": (strong_drift, 1),
    "escape": (escape, 1),
    "forcing": (forcing, 1),
    "correlated-noise": (correlated_noise, 2),
    "source": (source, 1),
    "reaction": (reaction, 1),
    "narrow-start": (narrow_start, 1),
}
