"""Trains of short pulses in a drift, a diffusion or a source. Each has a mean of about 1."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.everyday.awkward.chains import chain, law_of, numbers, start_of
from benchmarks.everyday.awkward.drafting import AwkwardDraft, fokker_planck
from benchmarks.everyday.awkward.linear import closed_form
from benchmarks.everyday.awkward.parts import PartDraft, with_main
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.awkward.signals import Pulses, draw_pulses
from benchmarks.everyday.awkward.wording import TEXT, Wording, with_numpy
from benchmarks.everyday.case import Law, Signal
from benchmarks.everyday.formulas import short, times, total
from benchmarks.everyday.walled.drafting import ABSORBING, INTERVAL, OPEN, PERIODIC, REFLECTING

_FUNCTIONS = 0.55


def _written(draft: AwkwardDraft, pulses: Pulses, law: Law, wording: Wording) -> tuple[str, str]:
    if wording.form == TEXT:
        return fokker_planck(replace(law, signal=Signal(pulses.text)), wording)
    preamble, signal = draft.pick(*pulses.spellings)
    if law.conserves_mass:
        return preamble, fokker_planck(replace(law, signal=Signal(signal)), wording)[1]
    # `cf.PDE` takes only text, so a source in Python needs an equation of the user's own.
    drift, diffusion = map(replace(wording, form=TEXT).coefficient, law.coefficients())
    bump = wording.text(re.sub(r"\*g$", "", law.source))
    terms = f"u.diffusion({diffusion}) - u.divergence({drift})"
    rhs = f"return {terms} + {with_numpy(signal)}*u.coefficient({bump})"
    return f"{preamble}class Fed(cf.Equation):\n    def rhs(self, u, t):\n        {rhs}\n", "Fed()"


def _linear(draft: AwkwardDraft, pulses: Pulses, place: str) -> Script:
    free = draft.chance(0.3)
    model, height = replace(chain(draft, free), train=pulses.train), 1 / pulses.duty / draft.time
    pulsed = np.arange(draft.ndim) == draft.rng.integers(draft.ndim)
    pulsed |= draft.rng.random(draft.ndim) < 0.3
    if place == "drift":
        model = replace(model, push=pulsed * numbers(draft, 0.4, 1.2, draft.pick(-1, 1) * height))
    elif place == "diffusion":
        model = replace(model, heat=pulsed * numbers(draft, 0.2, 0.8, height))
    else:
        spread = np.diag(numbers(draft, 0.15, 0.6))
        peak = short(height * draft.between(0.3, 1.5) / (2 * np.pi * 0.35) ** (draft.ndim / 2))
        mass = peak * np.sqrt(np.linalg.det(2 * np.pi * spread))
        model = replace(model, source=(mass, numbers(draft, -1.5, 1.5), spread))
    wording, tol, t_end = draft.wording(_FUNCTIONS), draft.tolerance(), pulses.train.end
    preamble, equation = _written(draft, pulses, law_of(model), wording)
    return Script(
        name="free" if free else "linear",
        preamble=preamble,
        equation=equation,
        start=start_of(model).describe(False),
        t_end=t_end,
        tol=tol,
        compute=partial(closed_form, model, t_end, tol),
        ndim=draft.ndim,
        as_functions=wording.form != TEXT,
        relaxation=draft.time,
    )


def _nonlinear(whole: AwkwardDraft, pulses: Pulses, place: str) -> Script:
    """A double well, a washboard or an interval, beside axes that feel no pulse."""
    name, kind = whole.pick(("double well", OPEN), ("washboard", PERIODIC), ("walls", INTERVAL))
    draft = PartDraft(whole.rng, whole.time, kind)
    draft.wall(*(draft.pick(REFLECTING, REFLECTING, ABSORBING) for _ in range(2)))
    z, unit, height = draft.z[0], draft.frame[0, 0], 1 / pulses.duty
    law = draft.plain(
        total(z, times(-draft.between(0.6, 1.1), f"{z}**3")) if kind == OPEN else None
    )
    (drift,), ((diffusion,),) = law.drift, law.diffusion
    if place == "drift":
        shape = draft.pick("g", "g", f"g*cos{z}")
        kick = draft.rate(unit * height * draft.signed(0.3, 0.8), shape)
        law = with_main(law, 0, total(drift, kick))
    elif place == "diffusion":
        heat = draft.rate(unit**2 * height * draft.between(0.1, 0.4), "g")
        law = with_main(law, 0, drift, total(diffusion, heat))
    else:
        bump = f"exp({times(-draft.between(2, 8), f'{draft.offset(0)}**2')})"
        law = replace(law, source=draft.rate(height * draft.between(0.3, 1.5), f"{bump}*g"))
    part = draft.part(law).solved_as(train=pulses.train)
    if kind == INTERVAL and place == "drift":
        # A kick presses a layer against a wall, which is gone when the elements are chosen.
        depths = [0.25**k for k in range(1, round(np.log(height) / np.log(4)) + 2)]
        (a, b), width = part.start.bounds[0], abs(unit)
        part = part.solved_as(cuts=tuple(x for h in depths for x in (a + width * h, b - width * h)))
    parts, writer = whole.filled(part, whole.bystander), partial(_written, whole, pulses)
    return whole.script(
        name,
        parts,
        pulses.train.end,
        functions=_FUNCTIONS,
        writer=writer,
        density=place != "source",
    )


def pulse_trains(draft: AwkwardDraft) -> Script:
    pulses, place = draw_pulses(draft), draft.pick("drift", "drift", "diffusion", "source")
    # With a source, the solution is no product over its axes.
    linear = (place == "source" and draft.ndim > 1) or draft.chance(0.5)
    script = (_linear if linear else _nonlinear)(draft, pulses, place)
    return replace(script, name=f"{pulses.train.count} {pulses.name}, {place}, {script.name}")
