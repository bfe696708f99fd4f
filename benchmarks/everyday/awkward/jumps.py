"""Starts that are uniform on a box, and drifts that jump at a fixed place."""

from dataclasses import replace

import numpy as np

from benchmarks.everyday.awkward.drafting import AwkwardDraft
from benchmarks.everyday.awkward.parts import Part, PartDraft, with_main
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.formulas import short, times, total
from benchmarks.everyday.walled.drafting import (
    ABSORBING,
    HALF_LINE,
    INTERVAL,
    OPEN,
    PERIODIC,
    REFLECTING,
)

_KINDS = (OPEN, OPEN, PERIODIC, INTERVAL, INTERVAL, HALF_LINE)


def _boxed(draft: PartDraft, part: Part) -> Part:
    """With a start that is uniform on a range of each axis. A range may begin at a wall."""
    texts, ranges, bounds, shape = [], [], [], []
    for k, kind in enumerate(draft.kinds):
        unit = np.pi if kind == PERIODIC else 1
        touches = kind in (INTERVAL, HALF_LINE) and draft.chance(0.2)
        low = 0 if touches else draft.between(0.1, 1)
        a, b = sorted(draft.x(k, short(unit * z)) for z in (low, low + draft.between(0.3, 0.9)))
        texts.append(f"({a} < x{k + 1} < {b})")
        ranges.append((a, b))
        bounds.append(draft.span(k, *{OPEN: (-2, 4), HALF_LINE: (0, 4)}.get(kind, (0, 2))))
        shape.append(draft.pick(32, 48, 64, 96))
    start = replace(part.start, text="*".join(texts), bounds=tuple(bounds), shape=tuple(shape))
    solved = replace(part.block.start, text="1", bounds=tuple(ranges))
    return replace(part.solved_as(start=solved), start=start)


def _uniform(draft: PartDraft) -> Part:
    still = draft.ndim == 1 and draft.chance(0.5)
    return _boxed(draft, draft.part(draft.plain("0" if still else None)))


def uniform_start(whole: AwkwardDraft) -> Script:
    draft = whole.part(kind := whole.pick(*_KINDS), _KINDS)
    draft.wall(draft.pick(REFLECTING, ABSORBING), draft.pick(REFLECTING, ABSORBING))

    def further() -> Part:
        own = PartDraft(whole.rng, whole.time, whole.pick(*_KINDS))
        return _uniform(own) if whole.chance(0.75) else whole.bystander()

    t_end = short(whole.time * whole.scale(0.02 if draft.ndim == 1 else 0.1, 4))
    return whole.script(f"uniform start, {kind}", whole.filled(_uniform(draft), further), t_end)


def _friction(draft: PartDraft) -> tuple[str, tuple[float, ...]]:
    """Dry friction, perhaps against a weaker push or beside a spring."""
    k, size = draft.main, draft.between(0.6, 1.5)
    if draft.kinds[k] == OPEN and draft.chance(0.6):
        draft.pin(short(draft.length))
    at = draft.x(k, 0 if draft.kinds[k] == OPEN else draft.between(0.5, 1.5))
    unit, distance = abs(draft.frame[k, k]), total(draft.variable, f"{-at}" if at else "0")
    push, spring = draft.rate(unit * size * draft.signed(0.1, 0.4)), draft.rate(-0.5, distance)
    rest = draft.pick("0", "0", push, spring)
    return total(draft.rate(-size * unit, f"sign({distance})"), rest), (at,)


def _ratchet(draft: PartDraft) -> tuple[str, tuple[float, ...]]:
    """The force of a sawtooth potential with one or two teeth, perhaps under a load."""
    x, teeth = draft.variable, 1 if draft.period == 2 * np.pi else draft.pick(1, 1, 2)
    pitch, share = draft.period / teeth, draft.between(0.15, 0.4)
    peak, load = short(share * pitch), draft.pick(0, draft.signed(0.1, 0.5))
    unit, slope = draft.frame[draft.main, draft.main], draft.between(0.2, 0.5)
    forces = [draft.rate(unit * (load + f)) for f in (-slope / share, slope / (1 - share))]
    place = x if teeth == 1 else f"{x} % {pitch}"
    cuts = (peak,) if teeth == 1 else (peak, pitch, pitch + peak)
    return f"where({place} < {peak}, {', '.join(forces)})", cuts


def _seam(draft: PartDraft) -> tuple[str, tuple[float, ...]]:
    """A smooth formula that does not have the axis's period."""
    z, k = draft.z[draft.main], draft.main
    wave = times(draft.between(0.4, 1), f"sin({draft.pick(0, 1, 2) + draft.between(0.2, 0.4)}*{z})")
    slope = times(draft.signed(0.1, 0.4), f"{z} - {draft.between(1, 5)}")
    force = total(times(draft.signed(0.1, 1.5)), draft.pick(wave, slope))
    return draft.rate(draft.frame[k, k], force), ()


def jumping_drift(whole: AwkwardDraft) -> Script:
    name, kind, force = whole.pick(
        *[("dry friction", OPEN, _friction)] * 2,
        ("dry friction between walls", INTERVAL, _friction),
        *[("ratchet", PERIODIC, _ratchet), ("seam", PERIODIC, _seam)] * 2,
    )
    draft = whole.part(kind, (OPEN, OPEN, INTERVAL, PERIODIC))
    if kind == PERIODIC:
        draft.pin(draft.pick(1.0, 2 * np.pi, 20.0))
    drift, cuts = force(draft)
    part = draft.part(with_main(draft.plain(), draft.main, drift)).solved_as(cuts=cuts)
    if draft.chance(0.15):
        name, part = f"{name}, uniform start", _boxed(draft, part)
    return whole.script(name, whole.filled(part, whole.bystander), whole.duration(100))


def jumps(draft: AwkwardDraft) -> Script:
    return draft.pick(uniform_start, jumping_drift)(draft)
