"""A problem in other units, judged against the reference of the problem as it was."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.everyday.awkward.answers import WORK, Answer
from benchmarks.everyday.awkward.chains import chain, law_of, start_of
from benchmarks.everyday.awkward.drafting import AwkwardDraft, fokker_planck
from benchmarks.everyday.awkward.linear import closed_form
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.awkward.wording import TEXT, Wording, renamed
from benchmarks.everyday.case import Case, Law, Signal
from benchmarks.everyday.formulas import grouped, is_number
from benchmarks.everyday.reference import compute as open_reference
from benchmarks.everyday.seeding import PLAIN, plain_candidate
from benchmarks.everyday.starts import Gaussians, Start
from benchmarks.everyday.walled.elements import coordinates, volumes
from benchmarks.everyday.walled.reference import compute as walled_reference
from coordflow.problems.arrays import Array

# The decades on either side of 1: for an axis, the time, the values, and those under a reaction.
_LENGTH, _TIME, _HEIGHT, _NONLINEAR_HEIGHT = 9, 20, 150, 30
# The mass has to be a floating-point number too.
_MASS = 290
_SEEDS, _MOST_POINTS = 1000, 60_000


def _neat(value: float) -> float:
    """Without the last digits, which a product of short numbers has from rounding alone."""
    return float(f"{value:.15g}")


@dataclass(frozen=True, eq=False)
class Units:
    """They turn ``u(x, t)`` into ``height * u(x / lengths, t / time)``."""

    lengths: Array
    time: float
    height: float

    def formula(self, text: str, factor: float) -> str:
        if is_number(text):
            return "0" if text == "0" else repr(_neat(factor * float(text)))
        text = renamed(text, [f"(x{k}/{size:g})" for k, size in enumerate(self.lengths, 1)])
        text = re.sub(r"\bu\b", f"(u/{self.height:g})", text)
        return f"{_neat(factor)!r}*{grouped(text)}"

    def law(self, law: Law) -> Law:
        rates = self.lengths / self.time
        return Law(
            tuple(map(self.formula, law.drift, rates)),
            tuple(
                tuple(map(self.formula, row, size * self.lengths / self.time))
                for row, size in zip(law.diffusion, self.lengths)
            ),
            self.formula(law.growth, 1 / self.time),
            self.formula(law.source, self.height / self.time),
            self.formula(law.reaction, self.height / self.time),
            Signal(re.sub(r"\bt\b", f"(t/{self.time:g})", law.signal.text)),
        )

    def start(self, start: Start, wording: Wording) -> str:
        neat = np.vectorize(_neat)
        if not isinstance(start, Gaussians):
            bounds = tuple(map(tuple, neat(self.lengths[:, None] * start.bounds).tolist()))
            text = self.formula(start.text, self.height)
            return wording.field(replace(start, text=text, bounds=bounds))
        means = neat(start.mixture.means * self.lengths)
        covariances = neat(start.mixture.covariances * np.outer(self.lengths, self.lengths))
        scaled = Gaussians(replace(start.mixture, means=means, covariances=covariances))
        mass = float(f"{self.height * self.lengths.prod():.13g}")
        return f"{mass!r} * " * (mass != 1) + scaled.describe(False)


def _units(draft: AwkwardDraft, law: Law) -> Units:
    def factor(decades: float) -> float:
        return float(f"{10 ** draft.rng.uniform(-decades, decades):.2g}")

    lengths = np.array([factor(_LENGTH) for _ in range(draft.ndim)])
    volume = abs(math.log10(lengths.prod()))
    height = factor(min(_HEIGHT if law.reaction == "0" else _NONLINEAR_HEIGHT, _MASS - volume))
    # A density keeps its mass in any units.
    kept = law.conserves_mass and volume < _HEIGHT and draft.chance(0.25)
    return Units(lengths, factor(_TIME), 1 / lengths.prod() if kept else height)


def dense_answer(case: Case) -> Answer:
    """The reference that the case has in its own series, if it takes little work."""
    if not case.has_walls:
        found = open_reference(case, WORK)
        chosen = np.random.default_rng(0).permutation(found.values.size)[:_MOST_POINTS]
        points, values = found.box.points()[chosen], found.values.ravel()[chosen]
        return Answer(points, np.ones(len(values)), values, disagreement=found.disagreement)
    found = walled_reference(case, WORK)
    points = np.stack(np.broadcast_arrays(*coordinates(found.mesh)), axis=-1)
    return Answer(
        points.reshape(-1, case.ndim),
        volumes(found.mesh).ravel(),
        found.values.ravel(),
        least_norm=found.norm,
        absorbed=found.absorbed,
        mass=found.mass,
        disagreement=found.disagreement,
    )


def rescaled(case: Case, original: Callable[[], Answer], units: Units, wording: Wording) -> Script:
    return Script(
        name=case.name,
        equation=fokker_planck(units.law(case.law), wording)[1],
        start=units.start(case.start, wording),
        t_end=_neat(case.t_end * units.time),
        tol=case.tol,
        save_at=tuple(_neat(t * units.time) for t in case.save_at),
        compute=lambda: original().rescaled(units.lengths, units.height),
        ndim=case.ndim,
        has_walls=case.has_walls,
        as_functions=wording.form != TEXT,
        relaxation=case.relaxation * units.time,
    )


def _linear(draft: AwkwardDraft) -> Script:
    model, t_end, tol = chain(draft), draft.duration(30), draft.tolerance()
    law, start = law_of(model), start_of(model)
    case = Case(name="linear", law=law, start=start, t_end=t_end, tol=tol, relaxation=draft.time)
    units = _units(draft, law)
    wording = draft.wording(0.3)
    script = rescaled(case, partial(closed_form, model, t_end, tol), units, wording)
    if wording.form != TEXT or draft.chance(0.5):
        return script
    matrix = np.vectorize(_neat)(
        model.matrix * np.outer(units.lengths, 1 / units.lengths) / units.time
    )
    noise = wording.coefficient(units.law(law).coefficients()[1])
    equation = f"cf.FokkerPlanck(np.array({matrix.tolist()}), {noise})"
    return replace(script, name="linear, as a matrix", equation=equation)


def other_units(draft: AwkwardDraft) -> Script:
    """The name holds the series and the seed that give the problem in its first units."""
    if draft.ndim > 3 or draft.chance(0.1):
        return _linear(draft)
    series = draft.pick(*PLAIN)
    cases = (plain_candidate(int(seed), 0, series) for seed in draft.rng.permutation(_SEEDS))
    case = next(case for case in cases if case.ndim == draft.ndim)
    case = replace(case, name=f"{series} {case.seed}, {case.family}")
    units, wording = _units(draft, case.law), draft.wording(case.as_functions)
    return rescaled(case, partial(dense_answer, case), units, wording)
