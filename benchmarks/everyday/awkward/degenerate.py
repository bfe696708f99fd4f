"""Walls at which the diffusion vanishes, and a density is unbounded or a fractional power."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.everyday.awkward.block import FREE, Block
from benchmarks.everyday.awkward.drafting import AwkwardDraft, roots
from benchmarks.everyday.awkward.parts import Part, PartDraft, with_main
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.awkward.wording import renamed
from benchmarks.everyday.case import Law
from benchmarks.everyday.formulas import short, times, total
from benchmarks.everyday.starts import Profile
from benchmarks.everyday.walled.drafting import ABSORBING, HALF_LINE, INTERVAL, OPEN

#: Values are not judged within this share of the grid's width from a degenerate wall.
MARGIN = 0.01
# The lengths of its tail that a square-root process is first given.
_TAIL = 16

#: A name, a part, and the longest ``t_end`` in relaxation times.
Drawn = tuple[str, Part, float]


def power(shape: float) -> float:
    """What a density like ``x**(shape − 1)`` has beyond a whole power, which polynomials hold."""
    return shape - 1 if shape < 2 else shape % 1


def _part(draft: PartDraft, law: Law, noise: str, letter: str) -> Part:
    """The main axis has this noise, which vanishes at each of its walls."""
    k, narrow = draft.main, draft.scale(0.04 * draft.ndim, 0.15) if draft.chance(0.4) else 0.0
    part = draft.part(law, narrow=narrow)
    matrix = np.array(roots(law), dtype=object)
    matrix[k, k] = noise
    (low, high), (_, upper) = part.start.bounds[k], part.start.walls[k]
    margin = MARGIN * (high - low)
    part = part.solved_as(judged=(low + margin, high - margin if upper else math.inf))
    return replace(part, noise=tuple(map(tuple, matrix)), letter=letter)


def _driven(draft: PartDraft, drift: str, diffusion: str) -> Law:
    """A second axis, if there is one, is pulled by the main axis and does not pull back."""
    forces = [
        total(draft.force(k), times(draft.signed(0.4, 1.2), draft.offset(draft.main)))
        for k in range(draft.ndim)
    ]
    law = Law(draft.drift(forces), draft.diagonal(draft.sizes()))
    return with_main(law, draft.main, drift, diffusion)


def wright_fisher(whole: AwkwardDraft, neutral: bool = False) -> Drawn:
    draft = whole.part(INTERVAL, (OPEN, OPEN, INTERVAL))
    draft.pin(0.5)
    x, sigma = draft.variable, short((draft.between(0.3, 1) / draft.time) ** 0.5)
    size, variety = sigma**2 / 2, f"{x}*(1 - {x})"
    if neutral:
        draft.wall(ABSORBING, ABSORBING)
        law = _driven(draft, "0", f"{size:.12g}*{variety}")
        part = _part(draft, law, f"{sigma}*sqrt({variety})", "p")
        walls = tuple((FREE,) * 2 if ABSORBING in pair else pair for pair in part.start.walls)
        return "neutral Wright-Fisher", part.solved_as(start=replace(part.start, walls=walls)), 6
    name, *ranges = draft.pick(
        *[("weak", (0.1, 1), (0.1, 1))] * 2,
        ("strong", (1, 12), (1, 12)),
        ("lopsided", (0.1, 1), (1, 6)),
    )
    gain, loss = (short(size * draft.scale(*span)) for span in draft.rng.permutation(ranges))
    selection = times(size * draft.signed(0.5, 10), variety) if draft.chance(0.6) else "0"
    drift = total(f"{gain}*(1 - {x})", f"-{loss}*{x}", selection)
    law = _driven(draft, drift, f"{size:.12g}*{variety}")
    part = _part(draft, law, f"{sigma}*sqrt({variety})", "p")
    name = f"Wright-Fisher, {name}{', selection' * (selection != '0')}"
    return name, part.solved_as(powers=(power(gain / size), power(loss / size))), 100


def neutral(whole: AwkwardDraft) -> Drawn:
    return wright_fisher(whole, neutral=True)


def square_root(whole: AwkwardDraft, heston: bool = False) -> Drawn:
    """Feller's condition is that the shape be at least 1."""
    if heston:
        draft = PartDraft(whole.rng, whole.time, HALF_LINE, (OPEN,))
    else:
        draft = whole.part(HALF_LINE, (OPEN, OPEN, INTERVAL))
    level = short(draft.between(0.02, 0.1) / draft.time if heston else draft.scale(0.02, 2))
    draft.pin(level)
    k, v, rate = draft.main, draft.variable, short(1 / draft.time)
    shape = draft.scale(0.15 if draft.ndim == 1 else 0.3, 1) if draft.chance(0.6) else 0
    sigma = short((2 * rate * level / (shape or draft.scale(1, 6))) ** 0.5)
    size = sigma**2 / 2
    law, shape = _driven(draft, f"{rate}*({level} - {v})", f"{size:.12g}*{v}"), rate * level / size
    if heston:
        # The other axis is the logarithm of a price, and starts well within its later spread.
        draft.frame[1 - k, 1 - k], rho = 0.3, -draft.between(0.2, 0.8)
        law = with_main(law, 1 - k, f"{short(0.03 * rate)} - {v}/2", f"{v}/2")
        mixed = draft.correlated(law.diffusion, 0, 1, f"{rho * sigma / 2:.12g}*{v}")
        part = _part(draft, replace(law, diffusion=mixed), f"{sigma}*sqrt({v})", "v")
        noise = np.array(part.noise, dtype=object)
        noise[1 - k, [k, 1 - k]] = f"{rho}*sqrt({v})", f"sqrt((1 - {-rho}**2)*{v})"
        noise[k, 1 - k] = "0"
        part = replace(part, noise=tuple(map(tuple, noise)))
    else:
        part = _part(draft, law, f"{sigma}*sqrt({v})", "v")
    name = f"{'Heston' if heston else 'square root'}, {'above' if shape >= 1 else 'below'} Feller"
    # The tail is exponential, and finding its end by trial would take the reference many solves.
    extent = list(part.block.extent)
    top = max(extent[k][1], _TAIL * size / rate)
    extent[k], cuts = (0.0, top), top / 3 ** np.arange(2, math.log(top / level, 3) + 1)
    part = part.solved_as(powers=(power(shape), 0.0), extent=tuple(extent), cuts=tuple(cuts))
    return name, part, 1.5 if heston else 100


def heston(whole: AwkwardDraft) -> Drawn:
    return square_root(whole, heston=True)


def cev_part(rate: float, sigma: float, gamma: float, mean: float, width: float) -> Part:
    """``dx = rate x dt + sigma x**gamma dW`` from a Gaussian that is clear of zero.

    The density of ``x**(2 − 2 gamma)`` is smooth at zero, so the reference solves for that.
    """
    law = Law((times(rate, "x1"),), ((f"{sigma**2 / 2:.12g}*x1**{2 * gamma:.12g}",),))
    low, high = mean - 7.5 * width, short(mean + 8 * width)
    bump, walls = f"exp(-((x1 - {mean})/{width})**2/2)", ((ABSORBING, None),)
    shape = (8 * math.ceil((3.6 * high / width + 12) / 8),)
    start = Profile(bump, ((0.0, high),), (False,), walls, shape)
    m = 2 - 2 * gamma
    size, top = (m * sigma) ** 2 / 2, high**m
    root = Law((f"{m * short(rate)}*x1 + {size * (m - 1) / m}",), ((f"{size}*x1",),))
    text = f"{renamed(bump, [f'x1**{1 / m}'])}*x1**{1 / m - 1}"
    block = Block(
        law=root,
        start=Profile(text, ((low**m, top),), (False,), ((FREE, None),), (120,)),
        extent=((0.0, 2 * top),),
        # The moments are fractional powers in this coordinate, which small elements integrate.
        cuts=tuple(top * 0.25**k for k in range(1, 9)),
        exponent=m,
        judged=(MARGIN * high, math.inf),
    )
    return Part(law, start, block, "s", ((f"{sigma}*x1**{gamma}",),))


def cev(whole: AwkwardDraft) -> Drawn:
    gamma = whole.pick(0.5, 0.75, *[round(whole.between(0.25, 0.85), 2)] * 3)
    mean = whole.pick(1.0, 100.0, whole.scale(0.2, 5))
    sigma = short(whole.between(0.5, 1) * mean ** (1 - gamma) / whole.time**0.5)
    rate = whole.pick(0, whole.signed(0.02, 0.2)) / whole.time
    return "CEV", cev_part(rate, sigma, gamma, mean, short(mean * whole.between(0.04, 0.12))), 4


def degenerate(draft: AwkwardDraft) -> Script:
    models = [wright_fisher, wright_fisher, neutral, square_root, square_root, cev]
    name, part, longest = draft.pick(*models, *[heston] * 2 * (draft.ndim > 1))(draft)

    def further() -> Part:
        if draft.chance(0.75):
            # A periodic axis has no mean to judge.
            return draft.bystander(periodic=False)
        alone = AwkwardDraft(draft.rng, 1)
        alone.time = draft.time
        return draft.pick(wright_fisher, square_root)(alone)[1]

    t_end = short(draft.time * draft.scale(0.3 if longest < 10 else 0.1, longest))
    return draft.script(name, draft.filled(part, further), t_end, moments=True)
