"""Equations between walls that are written as coefficients times derivatives."""

from dataclasses import replace

from benchmarks.everyday.awkward.block import FREE
from benchmarks.everyday.awkward.drafting import AwkwardDraft
from benchmarks.everyday.awkward.parts import Part, PartDraft, with_main
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.case import Law
from benchmarks.everyday.formulas import grouped, mentions, short, times, total
from benchmarks.everyday.walled.drafting import ABSORBING, HALF_LINE, INTERVAL, OPEN, REFLECTING

NO_FLUX, NEUMANN = "no-flux", "neumann"


def _term(coefficient: str, operand: str) -> str:
    if coefficient in ("0", "1"):
        return operand if coefficient == "1" else "0"
    return f"{grouped(coefficient) if ' ' in coefficient else coefficient}*{operand}"


def _expanded(law: Law) -> str:
    """The backward equation of a law with a diagonal diffusion."""
    terms = []
    for k, drift in enumerate(law.drift):
        x = f"x{k + 1}"
        terms += [_term(drift, f"diff(u, {x})"), _term(law.diffusion[k][k], f"diff(u, {x}, {x})")]
    return total(*terms, _term(law.growth, "u"), law.source)


def _backward(draft: PartDraft, law: Law) -> Part:
    """A reflecting wall means a zero slope only if the drift across it is zero or varies."""
    part, walls = draft.part(law), []
    for k, (drift, pair) in enumerate(zip(law.drift, part.start.walls)):
        clear = drift == "0" or mentions(drift, f"x{k + 1}")
        word = REFLECTING if clear and draft.chance(0.7) else NEUMANN
        walls.append(tuple(word if wall == REFLECTING else wall for wall in pair))
    start = replace(part.start, walls=tuple(walls))
    return replace(part.solved_as(backward=True), start=start, terms=_expanded(law))


def _generator(draft: PartDraft) -> Law:
    factors = []
    for k in range(draft.ndim):
        offset = draft.offset(k)
        shape = draft.pick("0", offset, f"{offset}**2", f"sin(2*{offset})")
        factors.append(total("1", times(draft.between(0.2, 0.7), shape)))
    return Law(draft.drift(draft.forces()), draft.diagonal(draft.sizes(), factors))


def _any_walls(draft: PartDraft, *words: str) -> None:
    draft.wall(draft.pick(*words), draft.pick(*words))


def backward_generator(whole: AwkwardDraft) -> tuple[str, Part]:
    """An expectation, perhaps discounted, or with a running reward where no axis is apart."""
    draft = whole.part(INTERVAL, (INTERVAL,))
    _any_walls(draft, REFLECTING, REFLECTING, ABSORBING)
    growth = draft.rate(-draft.between(0.05, 0.5)) if draft.chance(0.25) else "0"
    rewarded = draft.ndim == whole.ndim and draft.chance(0.25)
    law = replace(_generator(draft), growth=growth, source=draft.rate(rewarded))
    return f"backward{', reward' * rewarded}", _backward(draft, law)


def radial(whole: AwkwardDraft) -> tuple[str, Part]:
    name = whole.pick("ball", "ball", "shell", "space")
    draft = PartDraft(whole.rng, whole.time, HALF_LINE if name == "space" else INTERVAL)
    draft.pin(draft.pick(0.5, short(draft.length)))
    _any_walls(draft, REFLECTING, ABSORBING)
    if name == "shell":
        draft.centre[0] = short(draft.frame[0, 0] * draft.scale(0.2, 3))
        draft.z[0] = f"((x1 - {draft.centre[0]})/{draft.frame[0, 0]})"
    else:
        draft.ends[0][0] = REFLECTING
    n, ((size,),) = draft.pick(2, 2, 3, 3, 3, 4), draft.diagonal(draft.sizes())
    part = _backward(draft, Law((f"{size}*{n - 1}/x1",), ((size,),)))
    terms = _term(size, f"(diff(u, x1, x1) + {n - 1}/x1*diff(u, x1))")
    # The weight r**(n − 1) cancels the pole at the centre.
    part = part.solved_as(powers=(0.0 if name == "shell" else n - 1.0, 0.0))
    return f"radial, {name} in {n}D", replace(part, terms=terms, letter="r")


def _carried(draft: PartDraft) -> Part:
    speed = draft.frame[0, 0] * draft.signed(0.2, 1.2)
    law = Law((draft.rate(speed),), draft.diagonal(draft.sizes()))
    part = draft.part(law)
    walls = tuple({NO_FLUX: REFLECTING, NEUMANN: FREE}.get(w, w) for w in part.start.walls[0])
    terms = _expanded(with_main(law, 0, draft.rate(-speed)))
    return replace(part.solved_as(start=replace(part.start, walls=(walls,))), terms=terms)


def constant_velocity(whole: AwkwardDraft) -> tuple[str, Part]:
    draft = PartDraft(whole.rng, whole.time, whole.pick(INTERVAL, INTERVAL, INTERVAL, HALF_LINE))
    word = draft.pick(NO_FLUX, NEUMANN)
    _any_walls(draft, word, word, word, ABSORBING, draft.pick(NO_FLUX, NEUMANN))
    if not {NO_FLUX, NEUMANN} & set(draft.ends[0]):
        draft.ends[0][0] = word
    return f"velocity, {' and '.join(filter(None, draft.ends[0]))}", _carried(draft)


def nondivergence(draft: AwkwardDraft) -> Script:
    name, first = draft.pick(backward_generator, radial, constant_velocity)(draft)
    # Only without a zero slope against a flow is the absorbed mass all the mass that is lost.
    density = not first.block.backward and NEUMANN not in first.start.walls[0]

    def further() -> Part:
        own = PartDraft(draft.rng, draft.time, draft.pick(INTERVAL, INTERVAL, OPEN))
        if own.kinds == [INTERVAL] and first.block.backward and own.chance(0.6):
            return _backward(own, _generator(own))
        own.wall(*[NO_FLUX if density else own.pick(NO_FLUX, NEUMANN)] * 2)
        return _carried(own)

    parts = draft.filled(first, further)
    closed = all(set(pair) <= {REFLECTING, NEUMANN} for p in parts for pair in p.start.walls)
    t_end = draft.duration(20 if closed else 3)
    return draft.script(name, parts, t_end, functions=0, density=density)
